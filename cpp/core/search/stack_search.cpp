// A microscope's strategy. After a survey it adds the penalty that levels the empty ground, scaled
// to the noise and the slopes as they become better known.
#include "core/lattice/unwrapper.hpp"
#include "core/search/descent.hpp"
#include "core/search/flatness.hpp"

namespace diffphase {
namespace {

constexpr size_t kSurveyIterations = 10;
constexpr size_t kStageIterations = 100;
// Variances over the signal's. The last is what is assumed of exact data.
constexpr std::array kAssumedNoise{1e-2, 1e-3, 1e-4, 1e-5};

template <class T>
class StackSearch final : public Descent<T>, private Objective<T> {
  using Base = Descent<T>;
  using Base::best_, Base::misfit_, Base::problem_, Base::threads_, Base::x_;

 public:
  StackSearch(const Problem<T>& problem, double flatness)
      : Base(problem),
        unwrapper_(this->lattice(), problem.phase.domain()),
        flatness_(this->lattice(), problem.model.layout().view, flatness) {}

 private:
  Objective<T>& objective() override { return *this; }
  [[nodiscard]] Scales scales() const override { return misfit_->scales(); }
  Cost evaluate(const T* x, T* gradient) override {
    Cost cost = misfit_->evaluate(x, gradient);
    if (levelling_) cost.penalty = flatness_.add(x, gradient, threads_);
    return cost;
  }

  void search(const Schedule& first) override {
    levelling_ = false;
    best_ = this->descend(first, kSurveyIterations);
    level_ground();
    const bool jumped = unwrapper_.unwrap(x_, threads_);
    this->complete(misfit_->allow_for_noise(best_.variance) || jumped);
  }

  // With fewer pixels than unknowns the penalties alone decide part of the phase, and weak ones
  // would take thousands of steps over it. So strong noise is assumed first, then less and less.
  void level_ground() {
    const Scales data = scales();
    const bool open = data.samples < static_cast<double>(problem_.unknowns.size());
    const size_t stages = open ? kAssumedNoise.size() : 2;
    levelling_ = true;
    for (size_t stage = 0;; ++stage) {
      const double share = open ? kAssumedNoise[stage] : kAssumedNoise.back();
      const double assumed = share * data.signal / data.samples;
      const double white = 1 - std::clamp(misfit_->structure() / best_.squares, 0.0, 1.0);
      const double noise = white * best_.variance;
      flatness_.calibrate(x_, std::max(assumed, noise));
      best_.strengths[0].tension = flatness_.curvature();
      this->assumed_variance_ = open ? assumed : 0;
      const bool last = stage + 1 == stages || (open && noise > assumed);
      const size_t limit = open ? kStageIterations : kSurveyIterations;
      best_ = this->descend({best_.strengths}, last ? this->left_ : limit);
      if (last) return;
    }
  }

  Unwrapper<T> unwrapper_;
  Flatness<T> flatness_;
  bool levelling_ = false;
};

}  // namespace

template <class T>
std::unique_ptr<Strategy<T>> make_stack_search(const Problem<T>& problem, double flatness) {
  return std::make_unique<StackSearch<T>>(problem, flatness);
}

template std::unique_ptr<Strategy<float>> make_stack_search(const Problem<float>&, double);
template std::unique_ptr<Strategy<double>> make_stack_search(const Problem<double>&, double);

}  // namespace diffphase
