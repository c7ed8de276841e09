// Planned spectral multipliers: G v = F^-1(symbol F v).
#pragma once

#include "core/base/frame_checks.hpp"
#include "core/fourier/complex_transform.hpp"
#include "core/fourier/real_transform.hpp"

namespace diffphase {

template <class T>
class ComplexMultiplier {
 public:
  [[gnu::noinline]] ComplexMultiplier(const Extents& extents, const Complex<T>* symbol)
      : transform_(extents, Planning::measure),
        symbol_(transform_.pack(symbol)),
        spectra_([this] { return transform_.make_spectrum(); }) {
    spectra_.reserve();
  }

  [[nodiscard]] size_t size() const { return transform_.size(); }

  [[gnu::noinline]] void apply(const Complex<T>* in, Complex<T>* out, size_t threads) const {
    const auto spectrum = spectra_.lease();
    const size_t n = transform_.columns();
    const Range rows{0, transform_.rows()};
    transform_.rows_forward(*spectrum, rows, threads, [=](size_t row, Complex<T>* line) {
      std::copy_n(in + row * n, n, line);
    });
    require_finite(
        simd_sum(0, 2 * rows.count, [sums = parts((*spectrum)[0])](size_t i) { return sums[i]; }));
    transform_.filter_columns(*spectrum, rows, threads, [&](size_t k, Complex<T>* line) {
      multiply(line, &symbol_[k * rows.count], line, rows.count);
    });
    transform_.rows_backward(*spectrum, rows, threads, [=](size_t row, const Complex<T>* line) {
      std::copy_n(line, n, out + row * n);
    });
  }

 private:
  ComplexTransform<T> transform_;
  Buffer<Complex<T>> symbol_;
  WorkspacePool<Spectrum<T>> spectra_;
};

// For symbols that keep real data real: Hermitian in the Fourier basis, real in the others.
template <class T>
class RealMultiplier {
 public:
  // `imaginary` is null for a real symbol.
  [[gnu::noinline]] RealMultiplier(const Extents& extents, Basis basis, const T* real,
                                   const T* imaginary)
      : transform_(extents, basis, Planning::measure),
        spectra_([this] { return transform_.make_spectrum(); }) {
    require(imaginary == nullptr || basis == Basis::fourier, "this basis needs a real symbol");
    const auto packed = [this](const T* symbol) {
      return transform_.pack([&](size_t j, size_t k) {
        return static_cast<double>(symbol[j * transform_.columns() + k]) *
               transform_.normalisation();
      });
    };
    symbol_ = packed(real);
    if (imaginary != nullptr) {
      kind_ = Kind::complex;
      const Buffer<T> odd_part = packed(imaginary);
      for (size_t i = 1; i < symbol_.size(); i += 2) symbol_[i] = odd_part[i];
    } else if (basis == Basis::fourier) {
      kind_ = Kind::one_for_both_parts;
      for (size_t i = 0; 2 * i < symbol_.size(); ++i) symbol_[i] = symbol_[2 * i];
      symbol_.resize(symbol_.size() / 2);
      symbol_.shrink_to_fit();
    }
    spectra_.reserve();
  }

  [[nodiscard]] size_t size() const { return transform_.size(); }

  [[gnu::noinline]] void apply(const T* in, T* out, size_t threads) const {
    apply_scaled(in, out, threads, [](double total) {
      require_finite(total);
      return 1.0;
    });
  }

  // Multiplies by scale_for(sum of `in`) too. In the Fourier basis pass one has that sum for free.
  template <class ScaleFor>
  void apply_scaled(const T* in, T* out, size_t threads, const ScaleFor& scale_for) const {
    const auto spectrum = spectra_.lease();
    const size_t rows = transform_.rows();
    transform_.rows_forward(in, *spectrum, threads);
    const Complex<T>* row_sums = (*spectrum)[0];
    const T scale = static_cast<T>(
        scale_for(simd_sum(0, rows, [=](size_t row) { return row_sums[row].real(); }) / 2));
    transform_.filter_columns(*spectrum, threads, [&](size_t k, Complex<T>* line) {
      multiply_column(k, line, rows, scale);
    });
    transform_.rows_backward(*spectrum, out, threads);
  }

 private:
  enum class Kind : std::uint8_t { one_for_each_part, one_for_both_parts, complex };

  void multiply_column(size_t k, Complex<T>* line, size_t rows, T scale) const {
    T* values = parts(line);
    if (kind_ == Kind::one_for_both_parts) {
      multiply_real(line, &symbol_[k * rows], scale, line, rows);
    } else if (kind_ == Kind::one_for_each_part) {
      simd_for(0, 2 * rows,
               [=, gain = &symbol_[2 * k * rows]](size_t i) { values[i] *= scale * gain[i]; });
    } else {
      multiply(line, reinterpret_cast<const Complex<T>*>(&symbol_[2 * k * rows]), line, rows,
               Complex<T>(scale));
    }
  }

  RealTransform<T> transform_;
  Kind kind_ = Kind::one_for_each_part;
  Buffer<T> symbol_;
  WorkspacePool<Spectrum<T>> spectra_;
};

extern template class ComplexMultiplier<float>;
extern template class ComplexMultiplier<double>;
extern template class RealMultiplier<float>;
extern template class RealMultiplier<double>;

}  // namespace diffphase
