// This folder's templates, compiled once. Their entry points are noinline for that.
#include "core/fourier/fourier_filter.hpp"

namespace diffphase {

template class RealTransform<float>;
template class RealTransform<double>;
template class ComplexMultiplier<float>;
template class ComplexMultiplier<double>;
template class RealMultiplier<float>;
template class RealMultiplier<double>;
template class FourierFilter<float>;
template class FourierFilter<double>;

}  // namespace diffphase
