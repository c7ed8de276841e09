// "Transform, multiply, transform back" in three passes that each keep their data in cache.
//
// The last axis makes the rows; all other axes together make a column. Pass one transforms the
// rows and writes them transposed. Pass two takes each column forward, through the caller's
// multiplication and back. Pass three returns to rows. FFTW only ever sees contiguous blocks,
// where it is fastest, and the caller's work on a line is fused into the pass that touches it.
#pragma once

#include <algorithm>

#include "core/complex_lines.hpp"
#include "core/fft.hpp"
#include "core/workspace_pool.hpp"

namespace diffphase {

template <class T>
class Lines {
 public:
  Lines(size_t count, size_t length)
      : stride_(padded_stride<Complex<T>>(length)), values_(count * stride_) {}
  Complex<T>* operator[](size_t line) { return values_.data() + line * stride_; }
  [[nodiscard]] size_t stride() const { return stride_; }

 private:
  size_t stride_;
  Buffer<Complex<T>> values_;
};

// One line for each frequency of the last axis.
template <class T>
using Spectrum = Lines<T>;

// What the complex and the real transform share: geometry, plans, scratch and pass two.
template <class T>
class TransformBase {
 public:
  // Lines transposed together: enough to fill whole cache lines on the other side.
  static constexpr size_t kBlock = 8;

  [[nodiscard]] const Extents& extents() const { return extents_; }
  [[nodiscard]] size_t rows() const { return rows_; }
  [[nodiscard]] size_t columns() const { return columns_; }
  [[nodiscard]] size_t size() const { return rows_ * columns_; }
  [[nodiscard]] size_t frequencies() const { return frequencies_; }
  [[nodiscard]] Spectrum<T> make_spectrum() const { return {frequencies_, rows_ + rows_ % 2}; }

  // Calls visit(k, scratch line) for each column.
  template <class Visit>
  void for_columns(size_t threads, const Visit& visit) const {
    for_parts(frequencies_, rows_, threads, [&](size_t begin, size_t end) {
      const auto scratch = scratch_.lease();
      for (size_t k = begin; k < end; ++k) visit(k, scratch->column.data());
    });
  }

  [[nodiscard]] const Fft<T>& column_fft() const { return column_fft_; }

 protected:
  struct Scratch {
    Lines<T> block;
    Lines<T> row;
    Buffer<Complex<T>> column;
  };

  TransformBase(const Extents& extents, size_t frequencies, Planning planning)
      : extents_(extents),
        columns_(extents.back()),
        rows_(element_count(extents) / columns_),
        frequencies_(frequencies),
        row_fft_({columns_}, worth(planning, extents)),
        column_fft_(Extents(extents.begin(), extents.end() - 1), worth(planning, extents)),
        scratch_([this] {
          return Scratch{{kBlock, columns_ + 1}, {1, columns_}, Buffer<Complex<T>>(rows_)};
        }) {
    scratch_.reserve();
  }

  // Calls visit(lines, scratch) for consecutive blocks of [0, count).
  template <class Visit>
  void for_blocks(size_t count, size_t threads, const Visit& visit) const {
    const size_t blocks = (count + kBlock - 1) / kBlock;
    for_parts(blocks, kBlock * columns_, threads, [&](size_t begin, size_t end) {
      const auto scratch = scratch_.lease();
      for (size_t first = begin * kBlock; first < end * kBlock; first += kBlock) {
        visit(Range{first, std::min(kBlock, count - first)}, *scratch);
      }
    });
  }

  // Moves `rows` rows between lines and their place in the columns, a square of registers at a
  // time. access(row, k, packs) reads, or writes, `group` rows at frequency k as packs.
  template <bool to_columns, size_t group, class Access>
  static void transpose_tiles(Complex<T>* columns, size_t stride, size_t frequencies, size_t rows,
                              const Access& access) {
    using Wide = WidePack<T>;
    using One = Pack<T, 1>;
    constexpr size_t side = Wide::kCount;
    const auto move_square = [&](size_t row, size_t k) {
      std::array<Wide, side> square{};
      if constexpr (to_columns) {

#pragma GCC unroll 8
        for (size_t i = 0; i < side; i += group) access(row + i, k, &square[i]);
        transpose<T>(square);

#pragma GCC unroll 8
        for (size_t i = 0; i < side; ++i) square[i].store(columns + (k + i) * stride + row);
      } else {

#pragma GCC unroll 8
        for (size_t i = 0; i < side; ++i) square[i] = Wide::load(columns + (k + i) * stride + row);
        transpose<T>(square);

#pragma GCC unroll 8
        for (size_t i = 0; i < side; i += group) access(row + i, k, &square[i]);
      }
    };
    size_t k = 0;
    for (; rows == group * kBlock && k + side <= frequencies; k += side) {
#pragma GCC unroll 8
      for (size_t row = 0; row < group * kBlock; row += side) move_square(row, k);
    }
    for (; k < frequencies; ++k) {
      for (size_t row = 0; row < rows; row += group) {
        std::array<One, group> numbers{};
        Complex<T>* place = columns + k * stride + row;

#pragma GCC unroll 8
        for (size_t i = 0; i < (to_columns ? 0 : group); ++i) numbers[i] = One::load(place + i);
        access(row, k, numbers.data());

#pragma GCC unroll 8
        for (size_t i = 0; i < (to_columns ? group : 0); ++i) numbers[i].store(place + i);
      }
    }
  }

  // Measuring takes about a tenth of a second for each length, and gains little on small grids.
  static Planning worth(Planning planning, const Extents& extents) {
    const bool pays = extents.size() == 2 && std::min(extents[0], extents[1]) >= 96 &&
                      std::max(extents[0], extents[1]) <= 4096;
    return pays ? planning : Planning::estimate;
  }

  static const Extents& checked(const Extents& extents) {
    require(!extents.empty() && element_count(extents) > 0, "the grid is empty");
    return extents;
  }

  Extents extents_;
  size_t columns_;
  size_t rows_;
  size_t frequencies_;
  Fft<T> row_fft_;
  Fft<T> column_fft_;
  WorkspacePool<Scratch> scratch_;
};

template <class T>
class ComplexTransform : public TransformBase<T> {
  using Base = TransformBase<T>;

 public:
  ComplexTransform(const Extents& extents, Planning planning)
      : Base(extents, Base::checked(extents).back(), planning) {}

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
    const T scale = T{1} / static_cast<T>(this->size());
    for (size_t k = 0; k < this->columns_; ++k) {
      for (size_t j = 0; j < this->rows_; ++j) {
        packed[k * this->rows_ + j] = symbol[j * this->columns_ + k] * scale;
      }
    }
    return packed;
  }

 private:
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
