// The modes of an image under its boundary condition, and filters that depend on their frequency.
#pragma once

#include <bit>

#include "core/fourier/real_transform.hpp"
#include "core/lattice/lattice.hpp"

namespace diffphase {

// The modes in a quarter of an octave of frequency.
struct Ring {
  double count = 0;
  double eigenvalue = 0;  // summed, like the next two
  double power = 0;
  double noise_gain = 0;  // 1 / eigenvalue^2, what a Poisson solve does to white noise
};
using Rings = std::array<Ring, 96>;

template <class T>
class ImageModes {
 public:
  ImageModes(const Lattice& lattice, Basis basis)
      : transform_({lattice.rows, lattice.columns}, basis, Planning::estimate) {
    const auto along = [=](size_t length, double weight) {
      std::vector<double> values(length);
      for (size_t j = 0; j < length; ++j) {
        const size_t half_cycles = basis == Basis::fourier ? 2 * std::min(j, length - j)
                                   : basis == Basis::sine  ? length - j
                                                           : j;
        const double angle =
            std::numbers::pi * static_cast<double>(half_cycles) / static_cast<double>(length);
        values[j] = weight * angle * angle;
      }
      return values;
    };
    const auto down = along(lattice.rows, lattice.row_weight);
    const auto across = along(lattice.columns, lattice.column_weight);
    eigenvalues_ = transform_.pack([&](size_t j, size_t k) { return down[j] + across[k]; });
  }

  [[nodiscard]] const RealTransform<T>& transform() const { return transform_; }
  // Of minus the Laplacian, (2 pi xi)^2 in the lattice's unit, in packed order.
  [[nodiscard]] const T* eigenvalues() const { return eigenvalues_.data(); }

  // Multiplies each mode by gain(eigenvalue). `out` may be `in`.
  template <class Gain>
  void filter(const T* in, T* out, Spectrum<T>& spectrum, size_t threads, const Gain& gain) const {
    transform_.rows_forward(in, spectrum, threads);
    complete_filter(spectrum, out, threads, gain);
  }

  // The same for the image that analyse() left in `spectrum`.
  template <class Gain>
  void complete_filter(Spectrum<T>& spectrum, T* out, size_t threads, const Gain& gain) const {
    transform_.complete_filter(spectrum, out, threads,
                               [=, values = eigenvalues()](size_t i) { return gain(values[i]); });
  }

  // The image's power in orthonormal modes. Far from the origin, a few columns stand in for all.
  [[nodiscard]] Rings analyse(const T* image, Spectrum<T>& spectrum, size_t threads) const {
    transform_.rows_forward(image, spectrum, threads);
    Rings rings{};
    const size_t count = 2 * transform_.rows();
    Lines<T> scratch(2, transform_.rows());
    Complex<T>* line = scratch[1];
    for (size_t k = 0, step = 1; k < transform_.frequencies(); k += step) {
      step = std::min(k < 32 ? 1 : k / 8, transform_.frequencies() - k);
      std::copy_n(spectrum[k], transform_.rows(), scratch[0]);
      transform_.column_forward(k, scratch[0], line);
      const auto weight = static_cast<double>(step);
      for (size_t i = 0; i < count; ++i) {
        const double eigenvalue = eigenvalues_[k * count + i];
        if (eigenvalue == 0) continue;
        const auto half_octave =
            static_cast<int>(std::bit_cast<std::uint32_t>(static_cast<float>(eigenvalue)) >> 22U);
        Ring& ring = rings[static_cast<size_t>(std::clamp(half_octave - 2 * (127 - 42), 0, 95))];
        const double value = parts(line)[i];
        ring.count += weight;
        ring.eigenvalue += weight * eigenvalue;
        ring.power += weight * value * value * transform_.normalisation();
        ring.noise_gain += weight / (eigenvalue * eigenvalue);
      }
    }
    return rings;
  }

 private:
  RealTransform<T> transform_;
  Buffer<T> eigenvalues_;
};

// The eigenvalue below which noise outweighs the object, for a phase from a Poisson solve whose
// source had white noise of this deviation. An object's spectrum is flat at long periods, at the
// level of the strongest ring that chance cannot explain. Wiener's filter is then
// e^2 / (e^2 + noise^2 / level). Its cutoff is lowered here, which keeps the object's height and
// still removes the longest periods, where most of the unevenness is.
inline double noise_cutoff(const Rings& rings, double noise) {
  double level = 0;
  for (const Ring& ring : rings) {
    if (ring.count == 0) continue;
    const double by_chance = 1.5 + 6 / std::sqrt(ring.count) + 6 / ring.count;
    level =
        std::max(level, (ring.power - by_chance * noise * noise * ring.noise_gain) / ring.count);
  }
  const double wanted = 0.35 * noise;
  constexpr double widest = 0.01;  // a period of 63 pixels
  return wanted < widest * std::sqrt(level) ? wanted / std::sqrt(level) : noise > 0 ? widest : 0;
}

}  // namespace diffphase
