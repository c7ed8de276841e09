// What each plane of a through-focus stack contributes.
#pragma once

#include "core/base/frame_checks.hpp"
#include "core/base/loops.hpp"

namespace diffphase {

struct Planes {
  std::vector<double> focus;  // weights that give the intensity in focus
  std::vector<double> slope;  // weights that give -div(I grad p)
  bool match_flux = true;

  // The factor on each plane of `size` pixels that undoes a drift of the lamp.
  template <class T>
  void find_gains(const T* stack, size_t size, std::vector<double>& gains, size_t threads) const {
    const size_t count = focus.size();
    require(count > 0 && slope.size() == count, "malformed planes");
    gains.resize(count);
    double mean = 0;
    for (size_t j = 0; j < count; ++j) {
      gains[j] = total_of(stack + j * size, size, threads);
      require_light(gains[j]);
      mean += gains[j] / static_cast<double>(count);
    }
    for (double& gain : gains) gain = match_flux ? mean / gain : 1;
  }

  template <class T>
  void combine(const T* stack, size_t size, const std::vector<double>& gains, T* in_focus,
               T* source, size_t threads) const {
    const bool interpolates = *std::min_element(focus.begin(), focus.end()) < 0;
    for_parts(size, 1, threads, [&](size_t begin, size_t end) {
      std::fill(in_focus + begin, in_focus + end, T{0});
      std::fill(source + begin, source + end, T{0});
      for (size_t j = 0; j < focus.size(); ++j) {
        simd_for(begin, end,
                 [=, plane = stack + j * size, a = static_cast<T>(gains[j] * focus[j]),
                  b = static_cast<T>(gains[j] * slope[j])](size_t i) {
                   in_focus[i] += a * plane[i];
                   source[i] += b * plane[i];
                 });
      }
      // A polynomial through caustics can dip to zero in focus, where dividing by it makes spikes.
      for (size_t i = begin; interpolates && i < end; ++i) {
        T least = stack[i];
        for (size_t j = 1; j < focus.size(); ++j) least = std::min(least, stack[j * size + i]);
        in_focus[i] = std::max(in_focus[i], least / 2);
      }
    });
  }
};

}  // namespace diffphase
