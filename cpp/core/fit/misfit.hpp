// How far the model's frames are from measured ones, with the gradient.
#pragma once

#include <limits>

#include "core/base/frame_checks.hpp"
#include "core/fit/misfit_plan.hpp"
#include "core/fit/objective.hpp"

namespace diffphase {

template <class T>
class Misfit final : public Objective<T> {
 public:
  [[gnu::noinline]] Misfit(const Model<T>& model, const MisfitPlan<T>& plan)
      : model_(model),
        plan_(plan),
        data_(model.outputs()),
        residual_(model.outputs()),
        frames_(model.outputs()),
        totals_(model.camera().frames()),
        reference_totals_(model.camera().frames()) {
    if (quadratic()) return;
    state_ = model.make_state();
    if (plan.loss == Loss::amplitude) roots_.resize(model.outputs());
  }

  [[nodiscard]] bool quadratic() const override { return plan_.loss == Loss::linearised; }
  [[nodiscard]] double flux() const { return flux_; }

  // Takes the frames to fit. `weights` replaces the planned ones unless it is null.
  [[gnu::noinline]] void load(const T* frames, const T* weights, FrameScale scale, size_t threads) {
    threads_ = threads;
    weights_ = weights != nullptr ? weights : plan_.weights.data();
    normalise_ = scale.flux == 0 && !scale.difference;
    fluxes_ = scale.shared ? 1 : model_.camera().frames();
    const T* w = weights_;
    const T* reference = plan_.frames.data();
    for_frames([&](size_t f, size_t at, size_t count) {
      const double total = valid_sum(frames, at, count);
      normalise_ || plan_.loss == Loss::amplitude ? require_light(total) : require_finite(total);
      if (normalise_) require_signal(frames + at, w + at, count, total);
      reference_totals_[f] = valid_sum(reference, at, count);
      flux_ = normalise_ ? total / reference_totals_[f] : scale.flux > 0 ? scale.flux : 1;
      const T known = quadratic() && !scale.difference ? 1 : 0;
      for_each(count, threads, [=, data = &data_[at], gain = static_cast<T>(1 / flux_)](size_t i) {
        data[i] = w[at + i] > 0 ? gain * frames[at + i] - known * reference[at + i] : T{0};
      });
    });
    if (plan_.loss != Loss::amplitude) return;
    set_offset(0);
    // A frame that is mostly noise shows it before any fit. A photon's worth is variance / mean.
    subtract(data_.data(), reference);
    const double squares = energy(residual_.data());
    if (structure() < 0.4 * squares) allow_for_noise(squares / valid_sum(reference, 0, size()) / 4);
  }

  // At a few photons a pixel the square root is biased; an offset of two photons cures that.
  // `variance` is that of a residual. Tells whether the loss changed.
  [[gnu::noinline]] bool allow_for_noise(double variance) {
    const bool faint = plan_.loss == Loss::amplitude && 4 * variance > offset_;
    if (faint) set_offset(8 * variance);
    return faint;
  }

  [[gnu::noinline]] Cost evaluate(const T* x, T* gradient) override {
    if (quadratic()) {
      respond(x);
      add_scaled(residual_.data(), -1.0, data_.data(), size(), threads_);
    } else {
      model_.evaluate(x, frames_.data(), &state_, threads_);
      if (plan_.loss == Loss::amplitude) return {finish_amplitude(gradient)};
      subtract(frames_.data(), data_.data());
    }
    apply_adjoint(residual_.data(), gradient);
    return {energy(residual_.data()) / 2};
  }

  // The linearised loss in parts, for conjugate gradients: J'W d with |d|^2, |J p|^2, J'W J p.
  [[gnu::noinline]] double project_data(T* out) {
    apply_adjoint(data_.data(), out);
    return energy(data_.data());
  }
  [[gnu::noinline]] double response_energy(const T* step) {
    respond(step);
    return energy(residual_.data());
  }
  [[gnu::noinline]] void project_response(T* out) { apply_adjoint(residual_.data(), out); }

  [[nodiscard, gnu::noinline]] Scales scales() const override {
    const T* w = weights_;
    const T* data = data_.data();
    const T* reference = plan_.frames.data();
    const double epsilon = 8 * std::numeric_limits<T>::epsilon();
    const double samples = sum(size(), threads_, [=](size_t i) { return w[i] > 0 ? T{1} : T{0}; });
    if (plan_.loss == Loss::amplitude) {
      const double signal = sum(
          size(), threads_, [=, roots = roots_.data(), offset = static_cast<T>(offset_)](size_t i) {
            const T change = roots[i] - std::sqrt(reference[i] + offset);
            return w[i] * change * change;
          });
      return {samples, signal, epsilon * epsilon * energy(roots_.data())};
    }
    const double signal = sum(size(), threads_, [=, known = quadratic() ? T{0} : T{1}](size_t i) {
      const T change = data[i] - known * reference[i];
      return w[i] * change * change;
    });
    return {samples, signal, epsilon * epsilon * energy(reference)};
  }

  // The part of the last squared residual that neighbouring pixels share, which noise does not.
  [[nodiscard, gnu::noinline]] double structure() const {
    const auto shared = [&](size_t lag) {
      return sum(size() - std::min(lag, size()), threads_,
                 [=, w = weights_, r = residual_.data()](size_t i) {
                   return std::min(w[i], w[i + lag]) * r[i] * r[i + lag];
                 });
    };
    return std::max(shared(1), shared(model_.camera().columns()));
  }

  // The flux after the last evaluation: a stop or a crop loses a share that depends on the phase.
  [[nodiscard]] double fitted_flux() const {
    const bool rescaled = normalise_ && plan_.loss == Loss::amplitude;
    return rescaled ? flux_ * reference_totals_[fluxes_ - 1] / totals_[fluxes_ - 1] : flux_;
  }

 private:
  [[nodiscard]] size_t size() const { return data_.size(); }

  void subtract(const T* a, const T* b) {
    for_each(size(), threads_, [=, r = residual_.data()](size_t i) { r[i] = a[i] - b[i]; });
  }

  // The amplitude loss compares sqrt(I + offset), which stays defined and even under read noise.
  void set_offset(double least) {
    const T* data = data_.data();
    const double negative =
        sum(size(), threads_, [=](size_t i) { return data[i] < 0 ? T{1} : T{0}; });
    const double depth = sum(size(), threads_, [=](size_t i) { return std::max(-data[i], T{0}); });
    offset_ = std::max({least, 0.003 * plan_.level, 5 * depth / std::max(negative, 1.0)});
    for_each(size(), threads_,
             [=, roots = roots_.data(), offset = static_cast<T>(offset_)](size_t i) {
               roots[i] = std::sqrt(std::max(data[i] + offset, T{0}));
             });
  }

  // Visits each run of frames that has a flux of its own.
  template <class Visit>
  void for_frames(const Visit& visit) const {
    const size_t count = size() / fluxes_;
    for (size_t f = 0; f < fluxes_; ++f) visit(f, f * count, count);
  }

  [[gnu::noinline]] void require_signal(const T* frame, const T* w, size_t count,
                                        double total) const {
    const double depth = sum(count, threads_, [=](size_t i) {
      const T value = std::max(-frame[i], T{0});
      return w[i] > 0 ? value : T{0};
    });
    if (depth == 0) return;
    require_more_than_noise(total, depth,
                            sum(count, threads_, [=](size_t i) { return w[i] > 0 ? T{1} : T{0}; }));
  }

  [[nodiscard, gnu::noinline]] double valid_sum(const T* values, size_t at, size_t count) const {
    return sum(count, threads_, [w = weights_ + at, v = values + at](size_t i) {
      const T value = v[i];
      return w[i] > 0 ? value : T{0};
    });
  }

  [[nodiscard]] double energy(const T* values) const {
    return sum(size(), threads_,
               [=, w = weights_](size_t i) { return w[i] * values[i] * values[i]; });
  }

  // An estimated flux divides each frame by its total, so the Jacobian loses the total's change.
  void respond(const T* step) {
    model_.jacobian(plan_.state, step, residual_.data(), threads_);
    if (!normalise_) return;
    for_frames([&](size_t f, size_t at, size_t count) {
      const double share = valid_sum(residual_.data(), at, count) / reference_totals_[f];
      add_scaled(&residual_[at], -share, &plan_.frames[at], count, threads_);
    });
  }

  void apply_adjoint(const T* values, T* gradient) {
    for_frames([&](size_t f, size_t at, size_t count) {
      const T* w = weights_ + at;
      const T* v = values + at;
      const auto overlap = [=, reference = &plan_.frames[at]](size_t i) {
        return w[i] * v[i] * reference[i];
      };
      const T share =
          normalise_ ? static_cast<T>(sum(count, threads_, overlap) / reference_totals_[f]) : 0;
      for_each(count, threads_, [=, out = &frames_[at]](size_t i) {
        const T value = w[i] * v[i] - share;
        out[i] = w[i] > 0 ? value : T{0};
      });
    });
    model_.adjoint(quadratic() ? plan_.state : state_, frames_.data(), gradient, threads_);
  }

  double finish_amplitude(T* gradient) {
    for_frames([&](size_t f, size_t at, size_t count) {
      totals_[f] = normalise_ ? valid_sum(frames_.data(), at, count) : reference_totals_[f];
      const T gain = static_cast<T>(reference_totals_[f] / totals_[f]);
      const T* w = weights_ + at;
      T* values = &frames_[at];
      const double overlap = sum(
          count, threads_,
          [=, r = &residual_[at], roots = &roots_[at], offset = static_cast<T>(offset_)](size_t i) {
            const T intensity = values[i];
            const T root = std::sqrt(gain * intensity + offset);
            r[i] = root - roots[i];
            values[i] = gain * w[i] * r[i] / (2 * root);
            return values[i] * intensity;
          });
      if (!normalise_) return;
      for_each(count, threads_, [=, share = static_cast<T>(overlap / totals_[f])](size_t i) {
        values[i] -= w[i] > 0 ? share : T{0};
      });
    });
    model_.adjoint(state_, frames_.data(), gradient, threads_);
    return energy(residual_.data()) / 2;
  }

  const Model<T>& model_;
  const MisfitPlan<T>& plan_;
  typename Model<T>::State state_;
  Buffer<T> data_, roots_, residual_, frames_;
  std::vector<double> totals_, reference_totals_;
  const T* weights_ = nullptr;
  size_t threads_ = 1;
  size_t fluxes_ = 1;
  bool normalise_ = true;
  double flux_ = 1;
  double offset_ = 0;
};

extern template class Misfit<float>;
extern template class Misfit<double>;

}  // namespace diffphase
