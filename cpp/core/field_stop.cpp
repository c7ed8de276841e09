#include "core/field_stop.hpp"

namespace diffphase {

void FieldStop::set(const std::uint8_t* lit) {
  if (lit == nullptr) {
    std::fill(lit_.begin(), lit_.end(), 1);
    queue_.clear();
    return;
  }
  std::copy_n(lit, lit_.size(), lit_.begin());
  map_nearest();
}

// A dim part of an object is not a stop. Darkness is either nearly black, or a flat grey (a
// camera's offset) that meets the light in a sharp edge.
FieldStop::Darkness FieldStop::judge_sample(double noise) {
  const double dim_share = sample_.share_below(0.25 * sample_.quantile(0.995));
  if (dim_share < 0.002) return {};
  const double floor = sample_.quantile(dim_share / 3);
  const double range = sample_.quantile((1 + dim_share) / 2) - floor;
  const auto below = [&](double share) { return sample_.share_below(floor + share * range); };
  const double edge = below(0.5) - below(0.15);
  const bool sharp = edge < 0.2 * (1 - below(0.5));
  if (floor < 0.025 * range + noise) {
    return {floor +
            std::max(sharp ? 0.1 * range : 0.005 * range, std::min(4 * noise, 0.3 * range))};
  }
  const bool flat = edge < 0.5 * below(0.05 + 2 * noise / range);
  return sharp && flat ? Darkness{floor + 0.2 * range, true} : Darkness{};
}

bool FieldStop::darkens_border() const {
  const size_t n = lattice_.columns;
  size_t lit = 0;
  for (size_t i = 0; i < n; ++i) lit += size_t{lit_[i]} + lit_[lit_.size() - n + i];
  for (size_t i = 0; i < lit_.size(); i += n) lit += size_t{lit_[i]} + lit_[i + n - 1];
  return 2 * lit < 3 * (lattice_.rows + n);
}

// Specks of light beside the stop could not balance their flux, and specks of dust would leave
// holes in the phase.
void FieldStop::tidy() {
  regions_.find(lattice_, lit_.data(), 1);
  const size_t largest = regions_.largest_area();
  if (largest == 0) return set(nullptr);
  regions_.overwrite_smaller(std::min<size_t>(largest / 50, 400), lit_.data(), 0);
  regions_.find(lattice_, lit_.data(), 0);
  regions_.overwrite_smaller(std::min<size_t>(largest / 500, 100), lit_.data(), 1);
  map_nearest();
}

// A breadth-first search outwards from the edge of the light.
void FieldStop::map_nearest() {
  const size_t n = lattice_.columns;
  const size_t size = lit_.size();
  nearest_.assign(size, kNobody);
  queue_.clear();
  queue_.reserve(size);
  const auto claim = [&](size_t pixel, size_t owner) {
    if (lit_[pixel] != 0 || nearest_[pixel] != kNobody) return;
    nearest_[pixel] = static_cast<std::uint32_t>(owner);
    queue_.push_back(static_cast<std::uint32_t>(pixel));
  };
  const auto claim_across = [&](size_t a, size_t b) {
    if (lit_[a] != lit_[b]) lit_[a] != 0 ? claim(b, a) : claim(a, b);
  };
  for (size_t first = 0; first < size; first += n) {
    for (size_t i = first; i + 1 < first + n; ++i) claim_across(i, i + 1);
    for (size_t i = first; i < first + n && first + n < size; ++i) claim_across(i, i + n);
  }
  for (size_t next = 0; next < queue_.size(); ++next) {
    const std::uint32_t pixel = queue_[next];
    const std::uint32_t column = pixel % static_cast<std::uint32_t>(n);
    const size_t owner = nearest_[pixel];
    if (column > 0) claim(pixel - 1, owner);
    if (column + 1 < n) claim(pixel + 1, owner);
    if (pixel >= n) claim(pixel - n, owner);
    if (pixel + n < size) claim(pixel + n, owner);
  }
}

}  // namespace diffphase
