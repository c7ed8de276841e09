// The first sieve for a camera's hot and dead pixels.
#pragma once

#include <cmath>

#include "core/base/loops.hpp"

namespace diffphase {

// The indices of pixels that are farther than `least` from the mean of their row's neighbours.
template <class T>
std::vector<std::ptrdiff_t> find_spikes(const T* image, size_t rows, size_t columns, T least) {
  constexpr size_t run = 128;
  std::vector<std::ptrdiff_t> found;
  vectorised([&] {
    for (const T* row = image; row < image + rows * columns; row += columns) {
      const auto bend = [=](size_t i) { return std::abs((row[i - 1] + row[i + 1]) / 2 - row[i]); };
      const auto check = [&](size_t i, T size) {
        if (size > least) found.push_back(row + i - image);
      };
      check(0, std::abs(row[1] - row[0]));
      for (size_t begin = 1; begin + 1 < columns; begin += run) {
        const size_t end = std::min(begin + run, columns - 1);
        T largest = 0;
#pragma omp simd reduction(max : largest)
        for (size_t i = begin; i < end; ++i) largest = largest > bend(i) ? largest : bend(i);
        for (size_t i = begin; largest > least && i < end; ++i) check(i, bend(i));
      }
      check(columns - 1, std::abs(row[columns - 2] - row[columns - 1]));
    }
  });
  return found;
}

}  // namespace diffphase
