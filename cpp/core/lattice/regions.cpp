#include "core/lattice/regions.hpp"

#include <cstring>

namespace diffphase {

size_t Regions::root(size_t run) {
  while (runs_[run].region != run) {
    runs_[run].region = runs_[runs_[run].region].region;
    run = runs_[run].region;
  }
  return run;
}

void Regions::join(size_t first, size_t second) {
  const size_t a = root(first);
  const size_t b = root(second);
  runs_[std::max(a, b)].region = std::min(a, b);
}

void Regions::join_rows(size_t upper, size_t lower, size_t columns) {
  size_t a = row_starts_[upper];
  size_t b = row_starts_[lower];
  while (a < row_starts_[upper + 1] && b < row_starts_[lower + 1]) {
    const size_t a_end = runs_[a].end - upper * columns;
    const size_t b_end = runs_[b].end - lower * columns;
    if (runs_[a].begin - upper * columns < b_end && runs_[b].begin - lower * columns < a_end) {
      join(a, b);
    }
    a_end < b_end ? ++a : ++b;
  }
}

void Regions::find(const Lattice& lattice, const std::uint8_t* mask, std::uint8_t value) {
  const size_t n = lattice.columns;
  runs_.clear();
  row_starts_.assign(1, 0);
  for (size_t row = 0; row < lattice.rows; ++row) {
    const std::uint8_t* const row_end = mask + (row + 1) * n;
    const auto next = [=](const std::uint8_t* from, int wanted) {
      const void* found = std::memchr(from, wanted, static_cast<size_t>(row_end - from));
      return found != nullptr ? static_cast<const std::uint8_t*>(found) : row_end;
    };
    for (const auto* at = next(row_end - n, value); at != row_end;) {
      const auto* stop = next(at, 1 - value);
      runs_.push_back(
          {static_cast<size_t>(at - mask), static_cast<size_t>(stop - mask), runs_.size()});
      at = next(stop, value);
    }
    row_starts_.push_back(runs_.size());
    if (row > 0) join_rows(row - 1, row, n);
    if (lattice.periodic && mask[row * n] == value && row_end[-1] == value) {
      join(row_starts_[row], runs_.size() - 1);
    }
  }
  if (lattice.periodic) join_rows(lattice.rows - 1, 0, n);

  // A run points at an earlier one, which by now holds its part's number.
  areas_.clear();
  for (size_t i = 0; i < runs_.size(); ++i) {
    Run& run = runs_[i];
    if (run.region == i) {
      run.region = areas_.size();
      areas_.push_back(0);
    } else {
      run.region = runs_[run.region].region;
    }
    areas_[run.region] += run.end - run.begin;
  }
}

size_t Regions::largest_area() const {
  return areas_.empty() ? 0 : *std::max_element(areas_.begin(), areas_.end());
}

void Regions::overwrite_smaller(size_t area, std::uint8_t* mask, std::uint8_t value) const {
  for (const Run& run : runs_) {
    if (areas_[run.region] < area) std::fill(mask + run.begin, mask + run.end, value);
  }
}

}  // namespace diffphase
