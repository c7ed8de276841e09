// The prior of a stack's three images (phase, log-amplitude, log-gain), which are held as Fourier
// coefficients. Modes of one ring share their numbers. The preconditioner is the weak-object
// filter, which couples the three images at each frequency.
#pragma once

#include <cstdint>

#include "core/fit/prior.hpp"

namespace diffphase {

inline constexpr size_t kStackImages = 3;

class SpectralPrior final : public Prior<float> {
 public:
  // For each ring, `stiffness` is the penalty's diagonal and `inverse` a 3 x 3 matrix.
  SpectralPrior(std::vector<std::uint32_t> rings, std::vector<float> stiffness,
                std::vector<float> inverse, double resolved);

  [[nodiscard]] size_t size() const override { return 2 * kStackImages * rings_.size(); }
  // The coefficients' norm is the images' rms, and the model repeats every 2 pi.
  [[nodiscard]] double reach() const override { return 1; }
  double add_penalty(const float* x, const Strength& strength, float* out) const override;
  void precondition(const float* in, float* out, const Strength& strength,
                    size_t threads) const override;
  [[nodiscard]] double resolved(double /*weight*/, size_t /*threads*/) const override {
    return resolved_;
  }

 private:
  std::vector<std::uint32_t> rings_;
  std::vector<float> stiffness_, inverse_;
  double resolved_;
};

}  // namespace diffphase
