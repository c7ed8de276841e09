// The cumulative reconstructor (CuRe), with domain decomposition (CuReD): Rosensteiner, JOSA A 28,
// 2132 (2011) and 29, 2328 (2012).
#pragma once

#include <cstdint>

#include "core/base/buffer.hpp"

namespace diffphase {

// The change of the phase from each pixel to the one below it and to the one on its right.
// Only changes between two lit pixels are read.
struct PhaseSteps {
  size_t rows = 0;
  size_t columns = 0;
  const double* down = nullptr;
  const double* across = nullptr;
  const std::uint8_t* lit = nullptr;
};

// Sums the steps along each line of a tile, aligns neighbouring lines by their mean step, averages
// the results of both directions, and joins the tiles in pairs. Each lit region has a mean of zero.
void cumulative_reconstruction(const PhaseSteps& steps, size_t tile, double* phase);

}  // namespace diffphase
