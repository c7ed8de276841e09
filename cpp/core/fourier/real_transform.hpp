// The three passes for real data, in the Fourier, cosine or sine basis.
// Two real rows travel as one complex line, which FFTW does faster than two real transforms.
#pragma once

#include <cstdint>

#include "core/fourier/cosine_order.hpp"
#include "core/fourier/transform.hpp"

namespace diffphase {

// Along an axis of n samples, index j is the mode of j/2 cycles (cosine) or (n - j)/2 (sine).
enum class Basis : std::uint8_t { fourier, cosine, sine };

template <class T>
class RealTransform : public TransformBase<T> {
  using Base = TransformBase<T>;

 public:
  [[gnu::noinline]] RealTransform(const Extents& extents, Basis basis, Planning planning)
      : Base(extents, Base::row_length(extents) / 2 + 1, planning),
        basis_(basis),
        mixer_(Extents(extents.begin(), extents.end() - 1)),
        row_twiddles_(cosine_twiddles<T>(this->columns_, 1.0)),
        sources_(this->rows_) {
    for (size_t row = 0; row < this->rows_; ++row) sources_[row] = source_of(row);
  }

  [[nodiscard]] Basis basis() const { return basis_; }
  // The factor that makes the three passes together the identity.
  [[nodiscard]] double normalisation() const { return 0.5 / static_cast<double>(this->size()); }

  // A real function of (row index, column index) as one number for each real and imaginary part
  // of pass two. In the cosine and sine bases those parts are the modes k and n - k.
  template <class Symbol>
  [[nodiscard]] Buffer<T> pack(const Symbol& symbol) const {
    Buffer<T> packed(2 * this->frequencies_ * this->rows_);
    for (size_t k = 0; k < this->frequencies_; ++k) {
      const size_t partner = basis_ == Basis::fourier || k == 0 ? k : this->columns_ - k;
      for (size_t j = 0; j < this->rows_; ++j) {
        packed[2 * (k * this->rows_ + j)] = static_cast<T>(symbol(j, k));
        packed[2 * (k * this->rows_ + j) + 1] = static_cast<T>(symbol(j, partner));
      }
    }
    return packed;
  }

  [[gnu::noinline]] void rows_forward(const T* in, Spectrum<T>& spectrum, size_t threads) const {
    this->for_blocks((this->rows_ + 1) / 2, threads, [&](Range pairs, auto& scratch) {
      for (size_t line = 0; line < pairs.count; ++line) {
        interleave(in, 2 * (pairs.first + line), parts(scratch.row[0]));
        this->row_fft_.forward(scratch.row[0], scratch.block[line]);
        scratch.block[line][this->columns_] = scratch.block[line][0];
      }
      exchange<true>(spectrum, scratch.block, pairs);
    });
  }

  void column_forward(size_t k, Complex<T>* column, Complex<T>* out) const {
    this->column_fft_.forward(column, out);
    if (basis_ == Basis::fourier) return;
    mixer_.mix(out);
    scale_line(out, row_twiddles_[k], this->rows_);
  }

  void column_backward(size_t k, Complex<T>* coefficients, Complex<T>* column) const {
    if (basis_ != Basis::fourier) {
      scale_line(coefficients, std::conj(row_twiddles_[k]), this->rows_);
      mixer_.unmix(coefficients);
    }
    this->column_fft_.backward(coefficients, column);
    // An odd last row's partner was not filtered, and its rounding would swamp a small result.
    if (this->rows_ % 2 == 1) column[this->rows_] = 0;
  }

  // Pass two: modify(k, line) changes the coefficients of column k in place.
  template <class Modify>
  void filter_columns(Spectrum<T>& spectrum, size_t threads, const Modify& modify) const {
    this->for_columns(threads, [&](size_t k, Complex<T>* line) {
      column_forward(k, spectrum[k], line);
      modify(k, line);
      column_backward(k, line, spectrum[k]);
    });
  }

  [[gnu::noinline]] void rows_backward(Spectrum<T>& spectrum, T* out, size_t threads) const {
    this->for_blocks((this->rows_ + 1) / 2, threads, [&](Range pairs, auto& scratch) {
      exchange<false>(spectrum, scratch.block, pairs);
      for (size_t line = 0; line < pairs.count; ++line) {
        this->row_fft_.backward(scratch.block[line], scratch.row[0]);
        deinterleave(parts(scratch.row[0]), 2 * (pairs.first + line), out);
      }
    });
  }

  // All three passes; gain(i) multiplies the part whose packed index is i. `out` may be `in`.
  template <class Gain>
  void filter(const T* in, T* out, Spectrum<T>& spectrum, size_t threads, const Gain& gain) const {
    rows_forward(in, spectrum, threads);
    filter_columns(spectrum, threads, [&](size_t k, Complex<T>* line) {
      const size_t count = 2 * this->rows_;
      simd_for(0, count,
               [=, values = parts(line), scale = static_cast<T>(normalisation())](size_t i) {
                 values[i] *= scale * gain(k * count + i);
               });
    });
    rows_backward(spectrum, out, threads);
  }

 private:
  struct Source {
    size_t offset;
    T sign;
  };

  [[nodiscard]] Source source_of(size_t row) const {
    if (basis_ == Basis::fourier) return {row * this->columns_, 1};
    Source source{0, 1};
    size_t stride = this->columns_;
    for (size_t axis = this->extents_.size() - 1; axis-- > 0;) {
      const size_t length = this->extents_[axis];
      const size_t index = cosine_source(row % length, length);
      source.offset += index * stride;
      // A sine transform is the cosine transform of the samples with alternating signs.
      if (basis_ == Basis::sine && index % 2 == 1) source.sign = -source.sign;
      row /= length;
      stride *= length;
    }
    return source;
  }

  // Calls visit(line position, sample index, sign) for a row in the cosine or sine basis.
  template <class Visit>
  void for_reordered(Source source, const Visit& visit) const {
    const size_t n = this->columns_;
    const T odd_sign = basis_ == Basis::sine ? -source.sign : source.sign;
    for (size_t i = 0; 2 * i < n; ++i) visit(i, source.offset + 2 * i, source.sign);
    for (size_t i = 0; i < n / 2; ++i) visit(n - 1 - i, source.offset + 2 * i + 1, odd_sign);
  }

  // An odd last row travels with a copy of itself.
  [[nodiscard]] Source source(size_t row) const { return sources_[std::min(row, this->rows_ - 1)]; }

  void interleave(const T* in, size_t row, T* line) const {
    if (basis_ == Basis::fourier) {
      simd_for(0, this->columns_,
               [=, a = in + source(row).offset, b = in + source(row + 1).offset](size_t i) {
                 line[2 * i] = a[i];
                 line[2 * i + 1] = b[i];
               });
      return;
    }
    for (size_t part = 0; part < 2; ++part) {
      for_reordered(source(row + part), [=](size_t i, size_t sample, T sign) {
        line[2 * i + part] = sign * in[sample];
      });
    }
  }

  void deinterleave(const T* line, size_t row, T* out) const {
    const size_t count = std::min<size_t>(2, this->rows_ - row);
    if (basis_ == Basis::fourier && count == 2) {
      simd_for(0, this->columns_,
               [=, a = out + source(row).offset, b = out + source(row + 1).offset](size_t i) {
                 a[i] = line[2 * i];
                 b[i] = line[2 * i + 1];
               });
    } else if (basis_ == Basis::fourier) {
      simd_for(0, this->columns_,
               [=, a = out + source(row).offset](size_t i) { a[i] = line[2 * i]; });
    } else {
      for (size_t part = 0; part < count; ++part) {
        for_reordered(source(row + part), [=](size_t i, size_t sample, T sign) {
          out[sample] = sign * line[2 * i + part];
        });
      }
    }
  }

  // Moves a block of lines to or from the spectrum. Line Z = A + iB holds the spectra of two
  // rows: 2A[k] = Z[k] + conj Z[n - k] and 2iB[k] = Z[k] - conj Z[n - k].
  template <bool to_spectrum>
  void exchange(Spectrum<T>& spectrum, Lines<T>& block, Range pairs) const {
    const auto separate = [n = this->columns_]<class P>(const Complex<T>* line, size_t k, P* rows) {
      const P low = P::load(line + k);
      const P high = P::load(line + n - k - (P::kCount - 1)).reversed().conjugate();
      rows[0] = low + high;
      rows[1] = (low - high).swapped().conjugate();
    };
    const auto join = [n = this->columns_]<class P>(Complex<T>* line, size_t k, const P* rows) {
      const P turned = rows[1].swapped();
      (rows[0].conjugate() + turned).reversed().store(line + n - k - (P::kCount - 1));
      (rows[0] - turned.conjugate()).store(line + k);
    };
    Base::template transpose_tiles<to_spectrum, 2>(
        spectrum[0] + 2 * pairs.first, spectrum.stride(), this->frequencies_, 2 * pairs.count,
        [=, lines = block[0], stride = block.stride()](size_t row, size_t k, auto* rows) {
          if constexpr (to_spectrum) {
            separate(lines + row / 2 * stride, k, rows);
          } else {
            join(lines + row / 2 * stride, k, rows);
          }
        });
  }

  Basis basis_;
  CosineMixer<T> mixer_;
  Buffer<Complex<T>> row_twiddles_;
  std::vector<Source> sources_;
};

extern template class RealTransform<float>;
extern template class RealTransform<double>;

}  // namespace diffphase
