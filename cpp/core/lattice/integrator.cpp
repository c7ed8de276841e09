#include "core/lattice/integrator.hpp"

namespace diffphase {

Integrator::Integrator(const Lattice& lattice, const double* intensity, bool pin_rim,
                       size_t threads)
    : solver_(lattice), source_(lattice.size()), threads_(threads) {
  Buffer<std::uint8_t> lit(lattice.size());
  std::transform(intensity, intensity + lit.size(), lit.begin(),
                 [](double value) { return value > 0; });
  solver_.set_domain(lit.data(), pin_rim);
  solver_.set_intensity(intensity, threads);
}

Report Integrator::fit_steps(const double* down, const double* across, double* phase, Stop stop) {
  solver_.diffusion().divergence([=](size_t from, size_t /*to*/) { return down[from]; },
                                 [=](size_t from, size_t /*to*/) { return across[from]; },
                                 source_.data(), nullptr, threads_);
  return solver_.solve(source_.data(), nullptr, phase, stop, threads_);
}

Report Integrator::fill(const double* source, const double* rim_values, double* phase, Stop stop) {
  std::copy_n(source, source_.size(), source_.begin());
  return solver_.solve(source_.data(), rim_values, phase, stop, threads_);
}

}  // namespace diffphase
