#include "core/base/buffer.hpp"

#include <sys/mman.h>

#include <memory>

namespace diffphase {

void* allocate_aligned(size_t bytes) {
  void* memory = ::operator new(bytes, std::align_val_t{kCacheLine});
#ifdef MADV_HUGEPAGE
  // First touching memory in 4 kB pages took a quarter of a one-off solve. NumPy asks the same.
  constexpr size_t huge_page = size_t{2} << 20U;
  void* start = memory;
  if (std::align(huge_page, huge_page, start, bytes) != nullptr) {
    madvise(start, bytes - bytes % huge_page, MADV_HUGEPAGE);
  }
#endif
  return memory;
}

}  // namespace diffphase
