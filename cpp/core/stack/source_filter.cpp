#include "core/stack/source_filter.hpp"

#include <numbers>

namespace diffphase {

SourceFilter::SourceFilter(const RealTransform<float>& transform, std::vector<std::uint32_t> rings)
    : transform_(transform),
      rings_(std::move(rings)),
      spectrum_(transform.make_spectrum()),
      coherent_(rings_.size()),
      filtered_(rings_.size()),
      turns_(transform.rows()),
      columns_(transform.frequencies()) {
  require(rings_.size() == transform.rows() * transform.frequencies(), "each mode needs a ring");
  for (size_t j = 0; j < turns_.size(); ++j) {
    const double cycles = static_cast<double>(j) / static_cast<double>(turns_.size());
    turns_[j] = static_cast<float>(2 * std::numbers::pi * (cycles - std::round(cycles)));
  }
}

void SourceFilter::apply(const PlaneFilter& filter, const Complex<float>* object, float* image,
                         size_t threads) {
  const size_t rows = transform_.rows();
  const auto scale = static_cast<float>(transform_.normalisation());
  transform_.rows_forward(image, spectrum_, threads);
  transform_.filter_columns(spectrum_, threads, [&](size_t k, Complex<float>* line) {
    for (size_t j = 0, i = k * rows; j < rows; ++j, ++i) {
      const RingTerms& terms = filter.terms[rings_[i]];
      coherent_[i] = scale * line[j];
      filtered_[i] = terms.blur * coherent_[i] + terms.of_phase * object[i] +
                     terms.of_amplitude * object[rings_.size() + i];
    }
    multiply(&filtered_[k * rows], filter.down, line, rows, filter.across[k]);
  });
  transform_.rows_backward(spectrum_, image, threads);
}

auto SourceFilter::adjoint(const PlaneFilter& filter, float* image, Complex<float>* object,
                           size_t threads) -> Gradient {
  const size_t rows = transform_.rows();
  const auto scale = static_cast<float>(2 * transform_.normalisation());
  transform_.rows_forward(image, spectrum_, threads);
  transform_.filter_columns(spectrum_, threads, [&](size_t k, Complex<float>* line) {
    multiply<Factor::conjugate>(line, filter.down, line, rows, 0.5F * std::conj(filter.across[k]));
    const float* pull = parts(line);
    const float* kept = parts(&filtered_[k * rows]);
    const float* turns = turns_.data();
    float down = 0;
    float across = 0;
#pragma omp simd reduction(+ : down, across)
    for (size_t j = 0; j < rows; ++j) {
      const float turn = pull[2 * j] * kept[2 * j + 1] - pull[2 * j + 1] * kept[2 * j];
      down += turn * turns[j];
      across += turn;
    }
    const double copies = 2 * k % transform_.columns() == 0 ? 1 : 2;
    const double cycles = static_cast<double>(k) / static_cast<double>(transform_.columns());
    columns_[k] = {copies * down, copies * across * 2 * std::numbers::pi * cycles};
    for (size_t j = 0, i = k * rows; j < rows; ++j, ++i) {
      const RingTerms& terms = filter.terms[rings_[i]];
      object[i] += terms.of_phase * line[j];
      object[rings_.size() + i] += terms.of_amplitude * line[j];
      filtered_[i] = line[j];
      line[j] *= scale * terms.blur;
    }
  });
  transform_.rows_backward(spectrum_, image, threads);
  Gradient total;
  for (const Gradient& column : columns_) {
    total = {total.down + column.down, total.across + column.across};
  }
  return total;
}

void SourceFilter::add_ring_gradient(const Complex<float>* object, RingTerms* by_ring) const {
  const size_t rows = transform_.rows();
  for (size_t k = 0; k < transform_.frequencies(); ++k) {
    const float copies = 2 * k % transform_.columns() == 0 ? 1 : 2;
    for (size_t i = k * rows; i < (k + 1) * rows; ++i) {
      const auto along = [pull = copies * filtered_[i]](Complex<float> z) {
        return pull.real() * z.real() + pull.imag() * z.imag();
      };
      RingTerms& sums = by_ring[rings_[i]];
      sums.blur += along(coherent_[i]);
      sums.of_phase += along(object[i]);
      sums.of_amplitude += along(object[rings_.size() + i]);
    }
  }
}

}  // namespace diffphase
