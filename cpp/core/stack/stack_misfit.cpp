#include "core/stack/stack_misfit.hpp"

#include "core/base/polar.hpp"

namespace diffphase {
namespace {

// The planes are channels that take turns with one mask. A fit is over before a measured plan pays.
Layout stack_layout(const Extents& grid, const Extents& frame, size_t planes) {
  require(grid.size() == 2 && frame.size() == 2 && frame[0] <= grid[0] && frame[1] <= grid[1],
          "the frame leaves the grid");
  const Window whole{{0, grid[0]}, {0, grid[1]}};
  return {grid, whole, whole, 1, true, std::vector<Channel>(planes), Planning::estimate};
}

}  // namespace

StackMisfit::StackMisfit(const Extents& grid, const Extents& frame, size_t planes,
                         std::vector<std::uint32_t> rings)
    : frame_(frame),
      layout_(stack_layout(grid, frame, planes)),
      light_(layout_, {}),
      optics_(layout_, 1, light_.offsets()),
      transform_(grid, Basis::fourier, Planning::estimate),
      cosines_(frame, Basis::cosine, Planning::estimate),
      source_(transform_, std::move(rings)),
      light_work_(light_.make_workspace()),
      outward_(optics_.make_workspace()),
      homeward_(optics_.make_workspace()),
      spectrum_(transform_.make_spectrum()),
      cosine_spectrum_(cosines_.make_spectrum()),
      coefficients_(kStackImages * modes()),
      images_(kStackImages * transform_.size()),
      by_images_(images_.size()),
      intensity_(transform_.size(), 1),
      pupil_phase_(modes()),
      weighted_(frame_size()),
      whitened_(frame_size()),
      by_row_(frame[0]) {
  light_.set(intensity_.data(), nullptr);
  for (auto* image : {&incident_, &returned_, &field_, &by_mask_, &optics_.packed_mask(0)}) {
    image->resize(transform_.size());
  }
}

void StackMisfit::set_noise(const float* precision) {
  precision_ = cosines_.pack([&](size_t j, size_t k) { return precision[j * frame_[1] + k]; });
}

Cost StackMisfit::evaluate(const StackTerms& terms, const Complex<float>* x,
                           Complex<float>* gradient, const StackOutputs& outputs, size_t threads) {
  require(!precision_.empty(), "the noise is not set");
  const size_t width = transform_.columns();
  synthesise(x, terms.absorption_ratio, threads);
  light_.emit(images_.data(), incident_.data(), light_work_, threads);
  std::fill_n(gradient, coefficients_.size(), Complex<float>{});
  std::fill(returned_.begin(), returned_.end(), Complex<float>{});
  std::fill(by_images_.begin(), by_images_.end(), 0.0F);
  const auto store = [&](size_t /*plane*/, size_t row, const Complex<float>* line) {
    std::copy_n(line, width, &field_[row * width]);
    simd_for(0, width, [u = parts(line), out = &intensity_[row * width]](size_t i) {
      out[i] = u[2 * i] * u[2 * i] + u[2 * i + 1] * u[2 * i + 1];
    });
  };
  const auto load = [&](size_t /*plane*/, size_t row, Complex<float>* line) {
    multiply_real(&field_[row * width], &intensity_[row * width], 2.0F, line, width);
  };
  Cost cost;
  for (size_t plane = 0; plane < planes(); ++plane) {
    PlaneTerms& by_plane = outputs.by_plane[plane] = {};
    set_mask(terms, terms.planes[plane], threads);
    optics_.forward(incident_.data(), RowVisitor<float>(store), outward_, threads, {plane, 1});
    source_.apply(terms.filters[plane], coefficients_.data(), intensity_.data(), threads);
    cost.misfit += compare(terms, plane, outputs, threads);
    const auto moved = source_.adjoint(terms.filters[plane], intensity_.data(), gradient, threads);
    by_plane.down = moved.down;
    by_plane.across = moved.across;
    TermGradients<float> wanted;
    if (outputs.by_ring != nullptr) {
      RingTerms* by_ring = outputs.by_ring + plane * outputs.rings;
      std::fill_n(by_ring, outputs.rings, RingTerms{});
      source_.add_ring_gradient(coefficients_.data(), by_ring);
      std::fill(by_mask_.begin(), by_mask_.end(), Complex<float>{});
      wanted.masks = by_mask_.data();
    }
    optics_.adjoint(RowVisitor<float>(load), returned_.data(), incident_.data(), wanted, homeward_,
                    threads, {plane, 1});
    for (size_t mode = 0; wanted.masks != nullptr && mode < kPupilModes; ++mode) {
      by_plane.aberration[mode] = mask_slope(terms.pupil + (mode + 1) * modes(), threads);
    }
  }
  light_.adjoint(incident_.data(), returned_.data(), by_images_.data(), nullptr, light_work_,
                 threads);
  if (terms.background != nullptr) {
    cost.penalty = add_background_prior({transform_.rows(), width}, terms.background,
                                        images_.data(), by_images_.data(), threads);
  }
  analyse(gradient, terms.absorption_ratio, threads);
  return cost;
}

// A column stands for its mirror image too, unless it is that itself.
float StackMisfit::column_scale(size_t k) const {
  return 2 * k % transform_.columns() == 0 ? 1 : std::numbers::sqrt2_v<float>;
}

void StackMisfit::synthesise(const Complex<float>* x, float absorption_ratio, size_t threads) {
  const size_t rows = transform_.rows();
  for (size_t image = 0; image < kStackImages; ++image) {
    transform_.for_columns(threads, [&](size_t k, Complex<float>* line) {
      const size_t at = image * modes() + k * rows;
      simd_for(0, 2 * rows,
               [own = parts(x + at), phase = parts(x + k * rows), out = parts(line),
                share = image == 1 ? absorption_ratio : 0, scale = 1 / column_scale(k)](size_t i) {
                 out[i] = scale * (own[i] + share * phase[i]);
               });
      std::copy_n(line, rows, &coefficients_[at]);
      transform_.column_backward(k, line, spectrum_[k]);
    });
    transform_.rows_backward(spectrum_, &images_[image * transform_.size()], threads);
  }
  for (size_t row = 0; row < frame_[0]; ++row) {
    float* gain = &images_[2 * transform_.size() + row * transform_.columns()];
    std::transform(gain, gain + frame_[1], gain, [](float value) { return std::exp(value); });
  }
}

// The transpose of synthesise(). `gradient` already holds what the source's filter gave.
void StackMisfit::analyse(Complex<float>* gradient, float absorption_ratio, size_t threads) {
  const size_t rows = transform_.rows();
  for (size_t image = 0; image < kStackImages; ++image) {
    transform_.rows_forward(&by_images_[image * transform_.size()], spectrum_, threads);
    transform_.for_columns(threads, [&](size_t k, Complex<float>* line) {
      transform_.column_forward(k, spectrum_[k], line);
      simd_for(0, 2 * rows,
               [out = parts(gradient + image * modes() + k * rows), twice = parts(line),
                scale = column_scale(k)](size_t i) { out[i] = scale * (out[i] + twice[i] / 2); });
    });
  }
  add_scaled(parts(gradient), absorption_ratio, parts(gradient + modes()), 2 * modes(), threads);
}

void StackMisfit::set_mask(const StackTerms& terms, const PlaneTerms& plane, size_t threads) {
  const size_t rows = transform_.rows();
  const size_t columns = transform_.columns();
  Complex<float>* mask = optics_.packed_mask(0).data();
  transform_.for_columns(threads, [&](size_t k, Complex<float>* /*line*/) {
    Complex<float>* column = mask + k * rows;
    const size_t half = rows / 2 + 1;
    float* phase = &pupil_phase_[k * rows];
    std::fill_n(phase, half, 0.0F);
    for (size_t mode = 0; mode < kPupilModes; ++mode) {
      simd_for(0, half,
               [phase, amount = static_cast<float>(plane.aberration[mode]),
                shape = terms.pupil + (mode + 1) * modes() + k * rows](size_t j) {
                 phase[j] += amount * shape[j];
               });
    }
    polar_line(terms.pupil + k * rows, phase, 1, column, half);
    scale_line(column, Complex<float>(1 / static_cast<float>(transform_.size())), half);
    std::reverse_copy(column + 1, column + 1 + rows - half, column + half);
    if (2 * k % columns != 0) std::copy_n(column, rows, mask + (columns - k) * rows);
  });
}

// The misfit's derivative by a phase of this shape on the mask.
double StackMisfit::mask_slope(const float* delay, size_t threads) {
  const size_t rows = transform_.rows();
  const size_t columns = transform_.columns();
  const Complex<float>* masks = optics_.packed_mask(0).data();
  return sum_parts(columns, rows, threads, [&](size_t begin, size_t end) {
    double total = 0;
    for (size_t k = begin; k < end; ++k) {
      total += simd_sum(0, rows,
                        [mask = parts(masks + k * rows), pull = parts(&by_mask_[k * rows]),
                         shape = delay + std::min(k, columns - k) * rows](size_t j) {
                          return shape[j] *
                                 (mask[2 * j] * pull[2 * j + 1] - mask[2 * j + 1] * pull[2 * j]);
                        });
    }
    return total;
  });
}

// Square roots make shot noise even. Turns the plane's intensity into the misfit's gradient by it.
double StackMisfit::compare(const StackTerms& terms, size_t plane, const StackOutputs& outputs,
                            size_t threads) {
  const size_t width = transform_.columns();
  const size_t count = frame_[1];
  const auto flux = static_cast<float>(std::exp(terms.planes[plane].log_flux));
  const float offset = terms.offset;
  // Calls visit(row, model before the gain, gain, weights, a line of `given` or else a spare one).
  const auto for_rows = [&](float* given, const auto& visit) {
    return sum_parts(frame_[0], count, threads, [&](size_t begin, size_t end) {
      Buffer<float> spare(2 * count, 1);
      double total = 0;
      for (size_t row = begin; row < end; ++row) {
        const size_t at = plane * frame_size() + row * count;
        total += visit(row, &intensity_[row * width], &images_[2 * transform_.size() + row * width],
                       terms.weights != nullptr ? terms.weights + at : spare.data(),
                       given != nullptr ? given + at : &spare[count]);
      }
      return total;
    });
  };
  for_rows(outputs.residuals, [&](size_t row, const float* image, const float* gain,
                                  const float* weights, float* residuals) {
    simd_for(0, count,
             [=, roots = terms.roots + plane * frame_size() + row * count,
              weighted = &weighted_[row * count]](size_t i) {
               const float value = flux * gain[i] * image[i];
               const float root = std::sqrt((value > 0 ? value : 0) + offset);
               // The first-order terms can make the model negative; the root goes on there as a
               // line.
               residuals[i] = 2 * (root - roots[i]) + (value < 0 ? value : 0) / root;
               weighted[i] = weights[i] * residuals[i];
             });
    return 0.0;
  });
  cosines_.filter(
      weighted_.data(), whitened_.data(), cosine_spectrum_, threads,
      [precision = precision_.data(), weight = static_cast<float>(terms.plane_weights[plane])](
          size_t i) { return weight * precision[i]; });
  const double squares = for_rows(outputs.by_root, [&](size_t row, float* image, const float* gain,
                                                       const float* weights, float* by_root) {
    const float* whitened = &whitened_[row * count];
    float* by_gain = &by_images_[2 * transform_.size() + row * width];
    float by_flux = 0;
#pragma omp simd reduction(+ : by_flux)
    for (size_t i = 0; i < count; ++i) {
      const float value = flux * gain[i] * image[i];
      const float pull = weights[i] * whitened[i] / std::sqrt((value > 0 ? value : 0) + offset);
      by_root[i] = -2 * weights[i] * whitened[i];
      by_flux += pull * value;
      by_gain[i] += pull * value;
      image[i] = pull * flux * gain[i];
    }
    std::fill(image + count, image + width, 0.0F);
    by_row_[row] = by_flux;
    return simd_sum(0, count, [=, weighted = &weighted_[row * count]](size_t i) {
      return weighted[i] * whitened[i];
    });
  });
  std::fill_n(intensity_.data() + frame_[0] * width, transform_.size() - frame_[0] * width, 0.0F);
  outputs.by_plane[plane].log_flux = std::accumulate(by_row_.begin(), by_row_.end(), 0.0);
  return squares / 2;
}

}  // namespace diffphase
