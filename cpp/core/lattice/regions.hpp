// The connected parts of a mask, as horizontal runs of pixels.
#pragma once

#include <cstdint>

#include "core/lattice/lattice.hpp"

namespace diffphase {

class Regions {
 public:
  struct Run {
    size_t begin, end;  // pixel indices
    size_t region;      // while searching: an earlier run of the same part
  };

  // Finds the parts, connected through pixel faces, where a mask of 0 and 1 equals `value`.
  void find(const Lattice& lattice, const std::uint8_t* mask, std::uint8_t value);

  [[nodiscard]] const std::vector<Run>& runs() const { return runs_; }
  [[nodiscard]] size_t count() const { return areas_.size(); }
  [[nodiscard]] size_t largest_area() const;
  // Writes `value` over each part of fewer than `area` pixels.
  void overwrite_smaller(size_t area, std::uint8_t* mask, std::uint8_t value) const;

  // Subtracts from each part the multiple of `weights` (null: ones) that makes it sum to zero.
  template <class T>
  void balance(T* values, const T* weights) {
    totals_.assign(2 * count(), 0);
    vectorised([&] {
      for (const Run& run : runs_) {
        totals_[2 * run.region] +=
            simd_sum(run.begin, run.end, [=](size_t i) { return values[i]; });
        totals_[2 * run.region + 1] +=
            weights == nullptr ? static_cast<double>(run.end - run.begin)
                               : simd_sum(run.begin, run.end, [=](size_t i) { return weights[i]; });
      }
      for (const Run& run : runs_) {
        const T ratio = static_cast<T>(totals_[2 * run.region] / totals_[2 * run.region + 1]);
        if (weights == nullptr) {
          simd_for(run.begin, run.end, [=](size_t i) { values[i] -= ratio; });
        } else {
          simd_for(run.begin, run.end, [=](size_t i) { values[i] -= ratio * weights[i]; });
        }
      }
    });
  }

 private:
  size_t root(size_t run);
  void join(size_t first, size_t second);
  void join_rows(size_t upper, size_t lower, size_t columns);

  std::vector<Run> runs_;
  std::vector<size_t> row_starts_;
  std::vector<size_t> areas_;
  std::vector<double> totals_;
};

}  // namespace diffphase
