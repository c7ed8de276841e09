// "Transform, multiply, transform back" in three passes that each keep their data in cache.
//
// The last axis makes the rows; all other axes together make a column. Pass one transforms the
// rows and writes them transposed. Pass two takes each column forward, through the caller's
// multiplication and back. Pass three returns to rows. FFTW only ever sees contiguous blocks,
// where it is fastest, and the caller's work on a line is fused into the pass that touches it.
#pragma once

#include <algorithm>

#include "core/base/complex_lines.hpp"
#include "core/base/workspace_pool.hpp"
#include "core/fourier/fft.hpp"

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

  static size_t row_length(const Extents& extents) {
    require(!extents.empty() && element_count(extents) > 0, "the grid is empty");
    return extents.back();
  }

  Extents extents_;
  size_t columns_;
  size_t rows_;
  size_t frequencies_;
  Fft<T> row_fft_;
  Fft<T> column_fft_;
  WorkspacePool<Scratch> scratch_;
};

}  // namespace diffphase
