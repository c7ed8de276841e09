// Robust figures of an image, from a fixed sample of its pixels.
#pragma once

#include <cmath>
#include <cstdint>

#include "core/lattice/lattice.hpp"

namespace diffphase {

class PixelSample {
 public:
  PixelSample() { values_.reserve(kCapacity); }

  // Keeps value(pixel) where that is not NaN. A golden-ratio walk avoids stripes and gratings.
  template <class Value>
  void draw(size_t pixels, const Value& value) {
    values_.clear();
    for (size_t i = 0; i < std::min(pixels, kCapacity); ++i) {
      const double place = 0.6180339887498949 * static_cast<double>(i);
      const auto spread =
          static_cast<size_t>((place - std::floor(place)) * static_cast<double>(pixels));
      const double sample = value(pixels <= kCapacity ? i : spread);
      if (!std::isnan(sample)) values_.push_back(sample);
    }
  }

  [[nodiscard]] double quantile(double share) {
    if (values_.empty()) return 0;
    const auto at = values_.begin() +
                    static_cast<std::ptrdiff_t>(share * static_cast<double>(values_.size() - 1));
    std::nth_element(values_.begin(), at, values_.end());
    return *at;
  }

  [[nodiscard]] double share_below(double level) const {
    const auto count =
        std::count_if(values_.begin(), values_.end(), [=](double v) { return v < level; });
    return static_cast<double>(count) / static_cast<double>(std::max<size_t>(values_.size(), 1));
  }

  // The standard deviation of white noise where `lit` (null: everywhere) is set. The product of
  // two second differences hardly responds to anything else.
  template <class T>
  double noise(const Lattice& lattice, const T* image, const std::uint8_t* lit) {
    const size_t n = lattice.columns;
    draw(lattice.size(), [=, size = lattice.size()](size_t i) -> double {
      if (i < n || i + n >= size || i % n == 0 || i % n + 1 == n ||
          (lit != nullptr && lit[i] == 0)) {
        return NAN;
      }
      const auto bend = [=](size_t at) { return image[at - 1] - 2 * image[at] + image[at + 1]; };
      return std::abs(bend(i - n) - 2 * bend(i) + bend(i + n));
    });
    return quantile(0.6827) / 6;
  }

 private:
  static constexpr size_t kCapacity = 8192;
  std::vector<double> values_;
};

}  // namespace diffphase
