// The pixels of an image, and their neighbours.
#pragma once

#include "core/base/loops.hpp"

namespace diffphase {

struct Lattice {
  size_t rows = 0;
  size_t columns = 0;
  bool periodic = false;
  double row_weight = 1;  // 1 / spacing^2 along each axis, in any common unit
  double column_weight = 1;

  [[nodiscard]] size_t size() const { return rows * columns; }
  // Neighbours always wrap round; the faces there are closed unless the lattice is periodic.
  [[nodiscard]] size_t above(size_t row) const { return row == 0 ? rows - 1 : row - 1; }
  [[nodiscard]] size_t below(size_t row) const { return row + 1 == rows ? 0 : row + 1; }
  [[nodiscard]] size_t left(size_t column) const { return column == 0 ? columns - 1 : column - 1; }
  [[nodiscard]] size_t right(size_t column) const { return column + 1 == columns ? 0 : column + 1; }
};

// Calls body(column, left neighbour, right neighbour), vectorised but for the two ends.
template <class Body>
void for_neighbours(const Lattice& lattice, const Body& body) {
  const size_t last = lattice.columns - 1;
  body(0, last, lattice.right(0));
  simd_for(1, last, [=](size_t i) { body(i, i - 1, i + 1); });
  if (last > 0) body(last, last - 1, 0);
}

}  // namespace diffphase
