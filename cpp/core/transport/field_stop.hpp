// Finds the lit area of an image, and for each dark pixel the lit one nearest to it.
#pragma once

#include <utility>

#include "core/lattice/image_statistics.hpp"
#include "core/lattice/regions.hpp"

namespace diffphase {

class FieldStop {
 public:
  explicit FieldStop(const Lattice& lattice) : lattice_(lattice), lit_(lattice.size()) {
    require(lattice.size() < kFar, "an image has too many pixels");
  }

  [[nodiscard]] const std::uint8_t* lit() const { return lit_.data(); }
  [[nodiscard]] bool covers_anything() const { return !dark_.runs().empty(); }

  // `lit` is null for no stop.
  void set(const std::uint8_t* lit);

  template <class T>
  void find(const T* image, size_t threads) {
    const double noise = sample_.noise(lattice_, image, nullptr);
    sample_.draw(lattice_.size(), [=](size_t i) { return image[i]; });
    const Darkness darkness = judge_sample(noise);
    if (darkness.threshold <= 0) return set(nullptr);
    for_each(lattice_.size(), threads,
             [=, lit = lit_.data(), limit = static_cast<T>(darkness.threshold)](size_t i) {
               lit[i] = image[i] > limit ? 1 : 0;
             });
    if (darkness.needs_border && !darkens_border()) return set(nullptr);
    tidy();
  }

  // Light that crosses the stop's edge carries the boundary condition: move it back inside.
  template <class T>
  void gather_inwards(T* values) const {
    for_dark(
        [=](size_t pixel, size_t nearest) { values[nearest] += std::exchange(values[pixel], 0); });
  }

  template <class T>
  void extend_outwards(T* values) const {
    for_dark([=](size_t pixel, size_t nearest) { values[pixel] = values[nearest]; });
  }

  template <class T>
  void clear_dark(T* values) const {
    for (const auto& run : dark_.runs()) std::fill(values + run.begin, values + run.end, T{0});
  }

 private:
  static constexpr std::uint32_t kFar = UINT32_MAX - 1;

  struct Nearest {
    std::uint32_t pixel, distance;
  };

  struct Darkness {
    double threshold = 0;
    bool needs_border = false;  // grey darkness is a stop only if it frames the image
  };

  template <class Visit>
  void for_dark(const Visit& visit) const {
    for (const auto& run : dark_.runs()) {
      for (size_t i = run.begin; i < run.end; ++i) visit(i, nearest_[i].pixel);
    }
  }

  Darkness judge_sample(double noise);
  [[nodiscard]] bool darkens_border() const;
  void tidy();
  void map_nearest();

  Lattice lattice_;
  Buffer<std::uint8_t> lit_;
  Buffer<Nearest> nearest_;  // kept for dark pixels only
  PixelSample sample_;
  Regions bright_, dark_;
};

}  // namespace diffphase
