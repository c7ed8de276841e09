#include "core/stack/spectral_prior.hpp"

#include "core/base/loops.hpp"

namespace diffphase {

SpectralPrior::SpectralPrior(std::vector<std::uint32_t> rings, std::vector<float> stiffness,
                             std::vector<float> inverse, double resolved)
    : rings_(std::move(rings)),
      stiffness_(std::move(stiffness)),
      inverse_(std::move(inverse)),
      resolved_(resolved) {
  require(!rings_.empty() && inverse_.size() == kStackImages * stiffness_.size() &&
              *std::max_element(rings_.begin(), rings_.end()) < stiffness_.size() / kStackImages,
          "a ring has no prior");
}

double SpectralPrior::add_penalty(const float* x, const Strength& strength, float* out) const {
  const size_t modes = rings_.size();
  const auto weight = static_cast<float>(strength.weight);
  double total = 0;
  for (size_t image = 0; image < kStackImages; ++image) {
    for (size_t i = 0, at = 2 * image * modes; i < modes; ++i, at += 2) {
      const float stiffness = stiffness_[kStackImages * rings_[i] + image];
      total += stiffness * (x[at] * x[at] + x[at + 1] * x[at + 1]);
      if (weight == 0) continue;
      out[at] += weight * stiffness * x[at];
      out[at + 1] += weight * stiffness * x[at + 1];
    }
  }
  return total;
}

void SpectralPrior::precondition(const float* in, float* out, const Strength& /*strength*/,
                                 size_t threads) const {
  const size_t modes = rings_.size();
  const auto* from = reinterpret_cast<const Complex<float>*>(in);
  auto* to = reinterpret_cast<Complex<float>*>(out);
  for_parts(modes, 2 * kStackImages, threads, [&](size_t begin, size_t end) {
    for (size_t i = begin; i < end; ++i) {
      const std::array values{from[i], from[modes + i], from[2 * modes + i]};
      const float* row = &inverse_[kStackImages * kStackImages * rings_[i]];
      for (size_t image = 0; image < kStackImages; ++image, row += kStackImages) {
        to[image * modes + i] = row[0] * values[0] + row[1] * values[1] + row[2] * values[2];
      }
    }
  });
}

}  // namespace diffphase
