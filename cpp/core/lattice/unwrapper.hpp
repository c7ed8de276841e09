// Least-squares unwrapping: removes 2 pi jumps, and with them the vortices that trap a fit.
// It solves Laplacian(p) = div(wrapped steps) (Ghiglia and Romero, JOSA A 11, 107, 1994).
#pragma once

#include "core/base/polar.hpp"
#include "core/lattice/diffusion_solver.hpp"

namespace diffphase {

template <class T>
class Unwrapper {
 public:
  // `domain` is 1 where there is a phase and 0 elsewhere.
  [[gnu::noinline]] Unwrapper(const Lattice& lattice, const T* domain)
      : solver_(lattice), source_(lattice.size()), correction_(lattice.size()) {
    const Buffer<std::uint8_t> lit(domain, domain + lattice.size());
    solver_.set_domain(lit.data(), false);
    solver_.set_intensity(domain, 1);
  }

  // Tells whether neighbours differed by more than pi anywhere.
  [[gnu::noinline]] bool unwrap(T* phase, size_t threads) {
    const auto excess = [=](size_t from, size_t to) {
      constexpr double turn = 2 * std::numbers::pi;
      return static_cast<T>(turn *
                            round_to_integer(static_cast<double>(phase[to] - phase[from]) / turn));
    };
    const size_t size = source_.size();
    solver_.diffusion().divergence(excess, excess, source_.data(), nullptr, threads);
    if (dot(source_.data(), source_.data(), size, threads) == 0) return false;
    solver_.solve(source_.data(), nullptr, correction_.data(), {50, 1e-4}, threads);
    add_scaled(phase, -1.0, correction_.data(), size, threads);
    return true;
  }

 private:
  DiffusionSolver<T> solver_;
  Buffer<T> source_;
  Buffer<T> correction_;
};

extern template class Unwrapper<float>;
extern template class Unwrapper<double>;

}  // namespace diffphase
