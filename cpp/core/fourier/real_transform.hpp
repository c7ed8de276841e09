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
        interleave(in, 2 * (pairs.first + line), scratch.row[0]);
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
        deinterleave(scratch.row[0], 2 * (pairs.first + line), out);
      }
    });
  }

  // All three passes; gain(i) multiplies the part whose packed index is i. `out` may be `in`.
  template <class Gain>
  void filter(const T* in, T* out, Spectrum<T>& spectrum, size_t threads, const Gain& gain) const {
    rows_forward(in, spectrum, threads);
    complete_filter(spectrum, out, threads, gain);
  }

  // The same after pass one.
  template <class Gain>
  void complete_filter(Spectrum<T>& spectrum, T* out, size_t threads, const Gain& gain) const {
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

  // What the even and the odd samples of a row and the next are multiplied by.
  [[nodiscard]] std::pair<Complex<T>, Complex<T>> signs(size_t row) const {
    const Complex<T> even(source(row).sign, source(row + 1).sign);
    return {even, basis_ == Basis::sine ? -even : even};
  }

  // An odd last row travels with a copy of itself.
  [[nodiscard]] Source source(size_t row) const { return sources_[std::min(row, this->rows_ - 1)]; }

  // Two rows as one line. For cosines and sines, even samples ascend and odd ones then descend.
  void interleave(const T* in, size_t row, Complex<T>* line) const {
    const size_t n = this->columns_;
    const T* a = in + source(row).offset;
    const T* b = in + source(row + 1).offset;
    if (basis_ == Basis::fourier) {
      return simd_for(0, n, [=, out = parts(line)](size_t i) {
        out[2 * i] = a[i];
        out[2 * i + 1] = b[i];
      });
    }
    for_packs<T>(n / 2, [=, sign = signs(row)]<class P>(size_t i, P /*width*/) {
      const P first = P::load(reinterpret_cast<const Complex<T>*>(a) + i);
      const P second = P::load(reinterpret_cast<const Complex<T>*>(b) + i);
      P{first.template zipped<0>(second).values * P::all(sign.first).values}.store(line + i);
      P{first.template zipped<1>(second).values * P::all(sign.second).values}.reversed().store(
          line + n - i - P::kCount);
    });
    if (n % 2 == 1) line[n / 2] = {source(row).sign * a[n - 1], source(row + 1).sign * b[n - 1]};
  }

  // The second row is written first, since an odd last row is its own partner.
  void deinterleave(const Complex<T>* line, size_t row, T* out) const {
    const size_t n = this->columns_;
    T* a = out + source(row).offset;
    T* b = out + source(row + 1).offset;
    if (basis_ == Basis::fourier && a == b) {
      return simd_for(0, n, [=, in = parts(line)](size_t i) { a[i] = in[2 * i]; });
    }
    if (basis_ == Basis::fourier) {
      return simd_for(0, n, [=, in = parts(line)](size_t i) {
        a[i] = in[2 * i];
        b[i] = in[2 * i + 1];
      });
    }
    for_packs<T>(n / 2, [=, sign = signs(row)]<class P>(size_t i, P /*width*/) {
      const P even{P::load(line + i).values * P::all(sign.first).values};
      const P odd{P::load(line + n - i - P::kCount).reversed().values * P::all(sign.second).values};
      even.template zipped<1>(odd).store(reinterpret_cast<Complex<T>*>(b) + i);
      even.template zipped<0>(odd).store(reinterpret_cast<Complex<T>*>(a) + i);
    });
    if (n % 2 == 1) {
      b[n - 1] = source(row + 1).sign * line[n / 2].imag();
      a[n - 1] = source(row).sign * line[n / 2].real();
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
