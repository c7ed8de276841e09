// The templates that several bindings use, compiled once. Their entry points are noinline for that.
#include "core/lattice/diffusion_solver.hpp"
#include "core/instrument/optical_model.hpp"
#include "core/fourier/real_transform.hpp"

namespace diffphase {

template class RealTransform<float>;
template class RealTransform<double>;
template class OpticalModel<float>;
template class OpticalModel<double>;
template class DiffusionSolver<float>;
template class DiffusionSolver<double>;

}  // namespace diffphase
