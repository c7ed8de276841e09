#include "core/transport/field_stop.hpp"

namespace diffphase {

void FieldStop::set(const std::uint8_t* lit) {
  if (lit == nullptr) {
    std::fill(lit_.begin(), lit_.end(), 1);
  } else {
    std::copy_n(lit, lit_.size(), lit_.begin());
  }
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
  bright_.find(lattice_, lit_.data(), 1);
  const size_t largest = bright_.largest_area();
  if (largest == 0) return set(nullptr);
  bright_.overwrite_smaller(std::min<size_t>(largest / 50, 400), lit_.data(), 0);
  dark_.find(lattice_, lit_.data(), 0);
  dark_.overwrite_smaller(std::min<size_t>(largest / 500, 100), lit_.data(), 1);
  map_nearest();
}

// In city-block distance: one sweep looks up and left, and a second one down and right.
void FieldStop::map_nearest() {
  dark_.find(lattice_, lit_.data(), 0);
  if (!covers_anything()) return;
  const size_t n = lattice_.columns;
  nearest_.resize(lit_.size());
  const auto through = [lit = lit_.data(), known = nearest_.data()](size_t neighbour,
                                                                    Nearest best) {
    const Nearest offer =
        lit[neighbour] != 0 ? Nearest{static_cast<std::uint32_t>(neighbour), 0} : known[neighbour];
    return offer.distance + 1 < best.distance ? Nearest{offer.pixel, offer.distance + 1} : best;
  };
  const auto& runs = dark_.runs();
  for (const auto& run : runs) {
    const size_t row_start = run.begin - run.begin % n;
    for (size_t i = run.begin; i < run.end; ++i) {
      Nearest best{static_cast<std::uint32_t>(i), kFar};
      if (i > row_start) best = through(i - 1, best);
      nearest_[i] = i >= n ? through(i - n, best) : best;
    }
  }
  for (auto run = runs.rbegin(); run != runs.rend(); ++run) {
    const size_t row_end = run->begin - run->begin % n + n;
    for (size_t i = run->end; i-- > run->begin;) {
      const Nearest best = i + 1 < row_end ? through(i + 1, nearest_[i]) : nearest_[i];
      nearest_[i] = i + n < lit_.size() ? through(i + n, best) : best;
    }
  }
}

}  // namespace diffphase
