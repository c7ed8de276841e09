// A multigrid cycle that approximately inverts Diffusion. It needs no more than float32, and
// unlike a Fourier solve it follows a field stop and any amplitude contrast.
#pragma once

#include "core/lattice/diffusion.hpp"

namespace diffphase {

class Multigrid {
 public:
  explicit Multigrid(const Lattice& lattice);

  // `free` is null, or 0 on pixels whose value is given and 1 on the rest.
  template <class T>
  void set_operator(const Diffusion<T>& diffusion, const T* free, size_t threads) {
    Level& fine = levels_.front();
    for_each(fine.lattice.size(), threads,
             [down = fine.down.data(), across = fine.across.data(), a = diffusion.down(),
              b = diffusion.across()](size_t i) {
               down[i] = static_cast<float>(a[i] * a[i]);
               across[i] = static_cast<float>(b[i] * b[i]);
             });
    fine.anchor.clear();
    if (free != nullptr) {
      std::copy_n(free, fine.lattice.size(), fine.source.begin());
      pin(fine, fine.source.data());
    }
    coarsen(threads);
  }

  // correction = M residual; returns their dot product. `scale` brings the residual near 1.
  template <class T>
  double apply(const T* residual, T* correction, T scale, size_t threads) {
    Level& fine = levels_.front();
    const size_t size = fine.lattice.size();
    for_each(size, threads, [=, source = fine.source.data()](size_t i) {
      source[i] = static_cast<float>(scale * residual[i]);
    });
    cycle(0, threads);
    return sum(size, threads,
               [=, solution = fine.solution.data(), unknown = fine.inverse_diagonal.data(),
                back = 1 / scale](size_t i) {
                 correction[i] = (unknown[i] > 0 ? back : T{0}) * static_cast<T>(solution[i]);
                 return correction[i] * residual[i];
               });
  }

 private:
  struct Level {
    explicit Level(const Lattice& grid);
    Lattice lattice;
    size_t row_shift = 0;  // 1 where the next level halves that axis
    size_t column_shift = 0;
    Buffer<float> down, across;
    Buffer<float> anchor;  // conductance to given pixels; empty if there are none
    Buffer<float> inverse_diagonal;
    Buffer<float> source, solution, spare;
  };

  static void pin(Level& level, const float* free);
  static void restrict_operator(const Level& fine, Level& coarse);
  static void invert_diagonal(Level& level, size_t threads);
  static void relax(Level& level, float weight, size_t threads);
  static void restrict_residual(Level& fine, Level& coarse, size_t threads);
  static void prolong(const Level& coarse, Level& fine, size_t threads);
  void coarsen(size_t threads);
  void cycle(size_t depth, size_t threads);

  std::vector<Level> levels_;
};

}  // namespace diffphase
