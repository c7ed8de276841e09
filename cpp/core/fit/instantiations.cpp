// This folder's templates, compiled once. Their entry points are noinline for that.
#include "core/fit/misfit.hpp"

namespace diffphase {

template class Misfit<float>;
template class Misfit<double>;

}  // namespace diffphase
