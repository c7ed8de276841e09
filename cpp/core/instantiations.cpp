// The templates that several bindings use, compiled once. Their entry points are noinline for that.
#include "core/diffusion_solver.hpp"
#include "core/optical_model.hpp"
#include "core/real_transform.hpp"

namespace diffphase {

template class RealTransform<float>;
template class RealTransform<double>;
template class OpticalModel<float>;
template class OpticalModel<double>;
template class DiffusionSolver<float>;
template class DiffusionSolver<double>;

}  // namespace diffphase
