// From a frame to modal coefficients. The product with a control matrix is bound by memory, so the
// frame is first reduced to the few numbers that carry its signal:
//   coefficients = matrix * chosen entries of (down * (weights * frame / total - zero) * across).
#pragma once

#include <cstdint>
#include <type_traits>

#include "core/base/buffer.hpp"
#include "core/base/workspace_pool.hpp"

namespace diffphase {

// In single precision, the matrix has 16 bits for an entry. A row's first half lies in the upper
// bits of its words and the second half in the lower, which unpack with no shuffling.
template <class T>
using MatrixWord = std::conditional_t<std::is_same_v<T, float>, std::uint32_t, T>;

// `chosen`, and every side of `down` and `across` but the frame's rows, is a multiple of this.
constexpr size_t kModalTile = 16;

template <class T>
struct ModalTerms {
  size_t rows = 0;
  size_t columns = 0;
  Buffer<T> weights, zero;  // (rows, columns); a weight of 0 marks a bad pixel
  Buffer<T> down;           // (any, rows)
  Buffer<T> across;         // (columns rounded up, any)
  std::vector<std::uint32_t> chosen;
  Buffer<MatrixWord<T>> matrix;  // (modes, chosen)
  Buffer<T> scales;              // (modes)
};

template <class T>
class ModalFilter {
 public:
  explicit ModalFilter(ModalTerms<T> terms);
  ~ModalFilter();

  [[nodiscard]] size_t pixels() const { return terms_.weights.size(); }
  [[nodiscard]] size_t modes() const { return terms_.scales.size(); }
  // The whole frame is read before anything is written.
  void apply(const T* frame, T* coefficients, size_t threads) const;

 private:
  struct Workspace {
    Buffer<T> signal, half, reduced, kept;
  };

  ModalTerms<T> terms_;
  size_t pitch_;
  size_t height_;  // of the reduced frame, like the next
  size_t width_;
  double valid_pixels_;
  WorkspacePool<Workspace> workspaces_;
};

}  // namespace diffphase
