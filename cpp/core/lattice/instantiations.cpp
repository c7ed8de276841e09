// This folder's templates, compiled once. Their entry points are noinline for that.
#include "core/lattice/unwrapper.hpp"

namespace diffphase {

template class DiffusionSolver<float>;
template class DiffusionSolver<double>;
template class Unwrapper<float>;
template class Unwrapper<double>;

}  // namespace diffphase
