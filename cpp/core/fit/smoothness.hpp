// The prior of an image: it is smooth. Q = L S L, with L the Laplacian in the domain and S each
// pixel's share of the penalty. The preconditioner is diagonal over Fourier or cosine modes.
#pragma once

#include <cstdint>

#include "core/fit/laplacian.hpp"
#include "core/fit/prior.hpp"
#include "core/fourier/real_transform.hpp"

namespace diffphase {

// Arrays over the window or, for symbols, over its modes.
template <class T>
struct SmoothnessSetup {
  Extents window;
  Basis basis = Basis::cosine;       // fourier also makes the penalty periodic
  std::vector<double> axis_weights;  // 1 / spacing^2, in any common unit
  const T* domain = nullptr;         // 1 where there is an unknown, else 0
  const T* sensitivity = nullptr;    // the diagonal of J'WJ
  const T* divisor = nullptr;        // the same, raised where a mode must not be amplified
  // Where spiders or gaps part the domain: each pixel's island, and J'WJ of each island's piston.
  const std::uint8_t* islands = nullptr;
  std::vector<double> piston_sensitivity;
};

template <class T>
class SmoothnessPrior final : public Prior<T> {
 public:
  explicit SmoothnessPrior(const SmoothnessSetup<T>& setup);
  ~SmoothnessPrior() override;

  [[nodiscard]] size_t size() const override { return laplacian_.pixels(); }
  // The full model repeats every 2 pi, so this is 1 rad rms.
  [[nodiscard]] double reach() const override { return std::sqrt(area_); }
  double add_penalty(const T* x, const Strength& strength, T* out) const override;
  // The mean, which no intensity shows, is removed.
  void precondition(const T* in, T* out, const Strength& strength, size_t threads) const override;
  [[nodiscard]] double resolved(double weight, size_t threads) const override;

  [[nodiscard]] double area() const { return area_; }
  [[nodiscard]] const T* domain() const { return laplacian_.domain(); }
  [[nodiscard]] const Extents& window() const { return laplacian_.window(); }
  // How many independent steps the islands have.
  [[nodiscard]] size_t step_count() const { return steps_.size(); }
  // The weight that halves modes of so many cycles across the window.
  [[nodiscard]] double halving_weight(double cycles) const;
  // The rms that residuals of unit variance leave uncertain.
  [[nodiscard]] double uncertainty(double weight) const;

 private:
  struct Workspace {
    Spectrum<T> spectrum;
    Buffer<T> curvature;
    std::vector<double> pistons;
  };

  void find_steps();
  void project_out_steps(T* curvature) const;

  Laplacian<T> laplacian_;
  RealTransform<T> transform_;
  double area_;
  Buffer<T> shares_, sensitivity_, divisor_, eigenvalues_;
  std::vector<std::uint8_t> islands_;
  std::vector<double> piston_sensitivity_;
  std::vector<size_t> borders_;             // the pixels that a step bends
  std::vector<std::vector<double>> steps_;  // L of the pistons there, orthonormal under S
  WorkspacePool<Workspace> workspaces_;
};

}  // namespace diffphase
