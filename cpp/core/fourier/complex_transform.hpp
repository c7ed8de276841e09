// The three passes for complex data, which skip rows that are empty or not wanted.
#pragma once

#include "core/fourier/transform.hpp"

namespace diffphase {

template <class T>
class ComplexTransform : public TransformBase<T> {
  using Base = TransformBase<T>;

 public:
  ComplexTransform(const Extents& extents, Planning planning)
      : Base(extents, Base::row_length(extents), planning) {}

  // Pass one over the rows that are not all zero; load(row - rows.first, line) fills a line.
  template <class Load>
  void rows_forward(Spectrum<T>& spectrum, Range rows, size_t threads, const Load& load) const {
    this->for_blocks(rows.count, threads, [&](Range lines, auto& scratch) {
      for (size_t line = 0; line < lines.count; ++line) {
        load(lines.first + line, scratch.row[0]);
        this->row_fft_.forward(scratch.row[0], scratch.block[line]);
      }
      exchange<true>(spectrum, scratch.block, {rows.first + lines.first, lines.count});
    });
  }

  // Completes the transform of a column of which only `filled` came from pass one.
  void column_forward(Complex<T>* column, Range filled, Complex<T>* out) const {
    std::fill(column, column + filled.first, Complex<T>{});
    std::fill(column + filled.end(), column + this->rows_, Complex<T>{});
    this->column_fft_.forward(column, out);
  }

  // Pass two: modify(k, line) changes the coefficients of column k in place.
  template <class Modify>
  void filter_columns(Spectrum<T>& spectrum, Range filled, size_t threads,
                      const Modify& modify) const {
    this->for_columns(threads, [&](size_t k, Complex<T>* line) {
      column_forward(spectrum[k], filled, line);
      modify(k, line);
      this->column_fft_.backward(line, spectrum[k]);
    });
  }

  // Pass three over the rows that are wanted; store(row - rows.first, line) takes each.
  template <class Store>
  void rows_backward(Spectrum<T>& spectrum, Range rows, size_t threads, const Store& store) const {
    this->for_blocks(rows.count, threads, [&](Range lines, auto& scratch) {
      exchange<false>(spectrum, scratch.block, {rows.first + lines.first, lines.count});
      for (size_t line = 0; line < lines.count; ++line) {
        this->row_fft_.backward(scratch.block[line], scratch.row[0]);
        store(lines.first + line, scratch.row[0]);
      }
    });
  }

  // Reorders a symbol from the grid's order to that of pass two, with the 1/N of the inverse.
  [[nodiscard]] Buffer<Complex<T>> pack(const Complex<T>* symbol) const {
    Buffer<Complex<T>> packed(this->size());
    turn(symbol, packed.data(), this->rows_, this->columns_);
    return packed;
  }

  // The transpose of pack().
  void unpack(const Complex<T>* packed, Complex<T>* symbol) const {
    turn(packed, symbol, this->columns_, this->rows_);
  }

 private:
  static void turn(const Complex<T>* in, Complex<T>* out, size_t rows, size_t columns) {
    const T scale = T{1} / static_cast<T>(rows * columns);
    for (size_t first = 0; first < rows; first += Base::kBlock) {
      for (size_t k = 0; k < columns; ++k) {
        for (size_t j = first; j < std::min(first + Base::kBlock, rows); ++j) {
          out[k * rows + j] = in[j * columns + k] * scale;
        }
      }
    }
  }

  template <bool to_spectrum>
  [[gnu::noinline]] void exchange(Spectrum<T>& spectrum, Lines<T>& block, Range rows) const {
    vectorised([&] {
      Base::template transpose_tiles<to_spectrum, 1>(
          spectrum[0] + rows.first, spectrum.stride(), this->columns_, rows.count,
          [lines = block[0], stride = block.stride()]<class P>(size_t row, size_t k, P* pack) {
            if constexpr (to_spectrum) {
              *pack = P::load(lines + row * stride + k);
            } else {
              pack->store(lines + row * stride + k);
            }
          });
    });
  }
};

}  // namespace diffphase
