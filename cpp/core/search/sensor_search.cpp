// A sensor's strategy. A large phase saturates the sensor and leaves the fit in a false minimum,
// so while the residual has a pattern, the best phase is unwrapped, enlarged and tried again.
#include "core/lattice/unwrapper.hpp"
#include "core/search/descent.hpp"

namespace diffphase {
namespace {

struct Restart {
  double cycles;  // across the window, that are free at first
  double gain;    // on the best phase so far: a saturated sensor reads low
};

// The first starts afresh with no smoothing, which would hold back a steep rim such as coma's.
constexpr std::array<Restart, 10> kRestarts{
    {{1e9, 0}, {4, 1.5}, {12, 3}, {1.5, 0}, {2, 3}, {4, 2}, {4, 1}, {2, 1.5}, {8, 1.3}, {8, 2}}};
constexpr size_t kAttemptIterations = 70;
constexpr double kComparable = 2;      // Squared residuals within this factor fit about as well.
constexpr double kLinearPhase = 0.15;  // rad rms
constexpr double kModeratePhase = 0.5;
constexpr double kLargePhase = 1.2;

template <class T>
class SensorSearch final : public Descent<T> {
  using Base = Descent<T>;
  using Base::best_, Base::left_, Base::misfit_, Base::problem_, Base::threads_, Base::x_;

 public:
  explicit SensorSearch(const Problem<T>& problem)
      : Base(problem), unwrapper_(this->lattice(), problem.phase.domain()) {
    const Block<T>& phase = problem.unknowns.blocks()[0];
    for (size_t i = 0; i < kRestarts.size(); ++i) {
      weights_[i] =
          phase.max_weight > 0 ? problem.phase.halving_weight(kRestarts[i].cycles) : phase.weight;
    }
  }

 private:
  void search(const Schedule& first) override {
    best_ = this->descend(first, kAttemptIterations);
    // Large phases have false minima that noise all but hides. Now that the loss allows for the
    // noise, any pattern beyond chance is worth a second look.
    if (escape() && variance() > kLargePhase * kLargePhase) {
      this->least_pattern_ =
          std::min(this->least_pattern_, 3 / std::sqrt(misfit_->scales().samples));
      escape();
    }
    this->look_for_steps();
  }

  // Restarts while the residual has a pattern, then completes the best fit. Tells if that is free.
  bool escape() {
    Buffer<T>& saved = this->spare_;
    bool trapped = is_trapped();
    bool moved_on = false;
    // On a real bench the pattern is the model's own error, and every attempt ends alike.
    const size_t proof = variance() > kModeratePhase * kModeratePhase ? 3 : 1;
    for (size_t i = 0, repeats = 0;
         i < kRestarts.size() && trapped && repeats < proof && left_ >= 2 * kAttemptIterations;
         ++i) {
      std::copy_n(x_, saved.size(), saved.begin());
      unwrapper_.unwrap(x_, threads_);
      remove_piston(x_, problem_, threads_);
      set_scaled(x_, kRestarts[i].gain, x_, saved.size(), threads_);
      const Outcome outcome =
          this->descend({{Strength{weights_[i]}}, false, 0.3, 0.02}, kAttemptIterations);
      repeats = std::abs(outcome.squares - best_.squares) < 0.01 * best_.squares ? repeats + 1 : 0;
      if (kComparable * outcome.squares < best_.squares) {
        this->ambiguity_ = 0;
      } else if (outcome.squares < kComparable * best_.squares) {
        this->ambiguity_ = std::max(this->ambiguity_, distance_to(saved));
      }
      moved_on = outcome.squares >= best_.squares;
      if (moved_on) {
        std::copy(saved.begin(), saved.end(), x_);
      } else {
        best_ = outcome;
        trapped = is_trapped();
      }
    }
    if (!trapped) this->ambiguity_ = 0;
    const bool jumped = unwrapper_.unwrap(x_, threads_);
    const bool faint = !trapped && misfit_->allow_for_noise(best_.variance);
    this->complete(jumped || faint || moved_on);
    return !trapped;
  }

  // The rms difference from another phase, of which whole turns are no part.
  [[nodiscard]] double distance_to(const Buffer<T>& other) const {
    std::complex<double> mean;
    for (size_t i = 0; i < other.size(); ++i) {
      mean += std::polar<double>(problem_.lit[i], x_[i] - other[i]);
    }
    const double likeness = std::abs(mean) / total_of(problem_.lit, other.size(), 1);
    return std::sqrt(-2 * std::log(std::clamp(likeness, 0.01, 1.0)));
  }

  [[nodiscard]] double variance() const {
    return dot(x_, x_, problem_.phase.size(), threads_) / problem_.phase.area();
  }

  // False minima need a phase beyond the linear range, and leave a pattern in the residual.
  [[nodiscard]] bool is_trapped() const {
    const double least = std::max(2 * problem_.stop.tolerance, 1e-4);
    return variance() > kLinearPhase * kLinearPhase &&
           this->pattern() > least * least * misfit_->scales().signal;
  }

  Unwrapper<T> unwrapper_;
  std::array<double, kRestarts.size()> weights_{};
};

}  // namespace

template <class T>
std::unique_ptr<Strategy<T>> make_sensor_search(const Problem<T>& problem) {
  return std::make_unique<SensorSearch<T>>(problem);
}

template std::unique_ptr<Strategy<float>> make_sensor_search(const Problem<float>&);
template std::unique_ptr<Strategy<double>> make_sensor_search(const Problem<double>&);

}  // namespace diffphase
