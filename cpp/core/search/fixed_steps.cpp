// The real-time strategy: conjugate gradients on the normal equations of the linearised misfit.
#include "core/search/strategy.hpp"

namespace diffphase {
namespace {

template <class T>
struct NormalEquations {
  const Problem<T>& problem;
  const Strengths& strengths;
  Misfit<T>& misfit;
  size_t threads;
  double squares = 0;  // of the residuals at the start

  double precondition(const T* residual, T* out) {
    problem.unknowns.precondition(residual, out, strengths, threads);
    return dot(residual, out, problem.unknowns.size(), threads);
  }
  double curvature(const T* direction, T* product) {
    return misfit.response_energy(direction) + add_penalties(direction, product);
  }
  void finish_product(const T* direction, T* product) {
    misfit.project_response(product);
    add_penalties(direction, product);
  }
  // Steps beyond this point would only fill barely seen modes with noise.
  [[nodiscard]] bool is_noise(double gained, double left) const {
    const double variance = (squares - gained) / static_cast<double>(problem.model.outputs());
    return left < 0.003 * problem.phase.area() * variance;
  }
  double add_penalties(const T* x, T* out) {
    return problem.unknowns.add_penalties(x, strengths, out);
  }
};

template <class T>
class FixedSteps final : public Strategy<T> {
 public:
  explicit FixedSteps(const Problem<T>& problem)
      : problem_(problem),
        strengths_(problem.unknowns.first_strengths()),
        steps_(problem.unknowns.size()),
        residual_(problem.unknowns.size()) {}

  FitReport run(Misfit<T>& misfit, T* x, bool warm, size_t threads) override {
    require(misfit.quadratic(), "fixed steps need the linearised loss");
    NormalEquations<T> system{problem_, strengths_, misfit, threads};
    T* residual = residual_.data();
    if (warm) {
      system.squares = 2 * misfit.evaluate(x, residual).misfit;
      system.squares += system.add_penalties(x, residual);
      set_scaled(residual, -1.0, residual, residual_.size(), threads);
    } else {
      system.squares = misfit.project_data(residual);
    }
    const Report report = steps_.solve(system, x, residual, problem_.stop, threads);
    return {report.iterations, true, report.residual, 0, misfit.flux(), 0, strengths_[0].weight};
  }

 private:
  Problem<T> problem_;
  Strengths strengths_;
  ConjugateGradients<T> steps_;
  Buffer<T> residual_;
};

}  // namespace

template <class T>
std::unique_ptr<Strategy<T>> make_fixed_steps(const Problem<T>& problem) {
  return std::make_unique<FixedSteps<T>>(problem);
}

template std::unique_ptr<Strategy<float>> make_fixed_steps(const Problem<float>&);
template std::unique_ptr<Strategy<double>> make_fixed_steps(const Problem<double>&);

}  // namespace diffphase
