// This folder's templates, compiled once. Their entry points are noinline for that.
#include "core/transport/transport.hpp"

namespace diffphase {

template class TransportSolver<float>;
template class TransportSolver<double>;

}  // namespace diffphase
