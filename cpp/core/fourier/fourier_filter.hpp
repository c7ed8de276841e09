// The closed-form sensor reconstructions: one multiplier applied to (I - n I_reference) / n.
#pragma once

#include "core/base/frame_checks.hpp"
#include "core/fourier/multiplier.hpp"

namespace diffphase {

template <class T>
class FourierFilter {
 public:
  // `support` is 1 inside the aperture and 0 outside, or null without one.
  [[gnu::noinline]] FourierFilter(const Extents& extents, const T* real, const T* imaginary,
                                  const T* reference, const T* support)
      : multiplier_(extents, Basis::fourier, real, imaginary),
        reference_total_(total_of(reference, size(), 1)) {
    if (support == nullptr) return;  // A uniform reference frame is in the filter's null space.
    support_.assign(support, support + size());
    area_ = dot(support, support, size(), 1);
    filtered_reference_.resize(size());
    multiplier_.apply(reference, filtered_reference_.data(), 1);
  }

  [[nodiscard]] size_t size() const { return multiplier_.size(); }

  // Returns the flux that it used.
  [[gnu::noinline]] double reconstruct(const T* frame, T* phase, FrameScale scale,
                                       size_t threads) const {
    multiplier_.apply_scaled(frame, phase, threads, [&](double total) {
      scale.difference ? require_finite(total) : require_light(total);
      if (scale.flux == 0) scale.flux = scale.difference ? 1 : total / reference_total_;
      return 1 / scale.flux;
    });
    if (support_.empty()) return scale.flux;
    if (!scale.difference) add_scaled(phase, -1.0, filtered_reference_.data(), size(), threads);
    const T* inside = support_.data();
    const T piston = static_cast<T>(dot(phase, inside, size(), threads) / area_);
    for_each(size(), threads, [=](size_t i) { phase[i] = inside[i] > 0 ? phase[i] - piston : 0; });
    return scale.flux;
  }

 private:
  RealMultiplier<T> multiplier_;
  double reference_total_;
  double area_ = 0;
  Buffer<T> support_;
  Buffer<T> filtered_reference_;
};

extern template class FourierFilter<float>;
extern template class FourierFilter<double>;

}  // namespace diffphase
