// Aligned storage and the small geometric types that the whole core shares.
#pragma once

#include <complex>
#include <cstddef>
#include <functional>
#include <new>
#include <numeric>
#include <stdexcept>
#include <vector>

namespace diffphase {

using std::size_t;
using Extents = std::vector<size_t>;

template <class T>
using Complex = std::complex<T>;

inline constexpr size_t kCacheLine = 64;

void* allocate_aligned(size_t bytes);

// One alignment for every buffer lets one FFTW plan run on all of them.
template <class T>
struct AlignedAllocator {
  using value_type = T;
  AlignedAllocator() = default;
  template <class U>
  explicit AlignedAllocator(const AlignedAllocator<U>& /*other*/) {}
  T* allocate(size_t count) { return static_cast<T*>(allocate_aligned(count * sizeof(T))); }
  void deallocate(T* memory, size_t /*count*/) {
    ::operator delete(memory, std::align_val_t{kCacheLine});
  }
  bool operator==(const AlignedAllocator& /*other*/) const { return true; }
};

template <class T>
using Buffer = std::vector<T, AlignedAllocator<T>>;

// An odd number of cache lines, so that strided rows spread over all cache sets.
template <class T>
size_t padded_stride(size_t count) {
  constexpr size_t per_line = kCacheLine / sizeof(T);
  return (((count + per_line - 1) / per_line) | 1U) * per_line;
}

inline size_t element_count(const Extents& extents) {
  return std::accumulate(extents.begin(), extents.end(), size_t{1}, std::multiplies<>());
}

struct Range {
  size_t first = 0;
  size_t count = 0;
  [[nodiscard]] size_t end() const { return first + count; }
};

// A rectangle of a grid whose leading axes are flattened into rows.
struct Window {
  Range rows;
  Range columns;
  [[nodiscard]] size_t size() const { return rows.count * columns.count; }
};

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

}  // namespace diffphase
