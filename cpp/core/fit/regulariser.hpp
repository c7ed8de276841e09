// What a fit knows about its unknowns beyond the data: a penalty on their curvature, and a
// preconditioner that divides each mode by the data's and the penalty's weight on it.
#pragma once

#include "core/fourier/real_transform.hpp"

namespace diffphase {

// The penalty's weight on each block of unknowns: the phase, then any log-amplitude.
using Smoothing = std::array<double, 2>;

// Arrays over the unknowns' window or, for symbols, over its modes; some have one for each block.
template <class T>
struct RegulariserSetup {
  Extents window;
  Basis basis = Basis::cosine;  // fourier also makes the penalty periodic
  size_t blocks = 1;
  std::vector<double> axis_weights;  // 1 / spacing^2, in any common unit
  const T* domain = nullptr;         // 1 where there is an unknown, else 0
  const T* sensitivity = nullptr;    // the diagonal of J'WJ, for each block
  const T* divisor = nullptr;        // the same, raised where a mode must not be amplified
};

template <class T>
class Regulariser {
 public:
  struct Workspace {
    Spectrum<T> spectrum;
    Buffer<T> laplacian;
  };

  explicit Regulariser(const RegulariserSetup<T>& setup)
      : transform_(setup.window, setup.basis, Planning::estimate),
        axis_weights_(setup.axis_weights),
        domain_(setup.domain, setup.domain + pixels()),
        shares_(pixels(), T{1}),
        area_(dot(setup.domain, setup.domain, pixels(), 1)) {
    require(axis_weights_.size() == setup.window.size() && area_ > 0, "the domain is malformed");
    const size_t n = transform_.columns();
    for (size_t block = 0; block < setup.blocks; ++block) {
      const auto packed = [&](const T* symbol) {
        return transform_.pack(
            [&](size_t j, size_t k) { return symbol[block * pixels() + j * n + k]; });
      };
      sensitivity_.push_back(packed(setup.sensitivity));
      divisor_.push_back(packed(setup.divisor));
    }
    for (size_t axis = 0, stride = pixels(); axis < setup.window.size(); ++axis) {
      stride /= setup.window[axis];
      const Buffer<T>& links = links_.emplace_back(links_along(axis, stride));
      for (size_t i = 0; !periodic() && setup.window[axis] > 1 && i < pixels(); ++i) {
        if (links[i] == 0 || i + stride >= pixels() || links[i + stride] == 0)
          shares_[i] = kRimShare;
      }
    }
    laplacian_ = transform_.pack([&](size_t j, size_t k) { return eigenvalue_of(j * n + k); });
  }

  [[nodiscard]] size_t pixels() const { return transform_.size(); }
  [[nodiscard]] size_t blocks() const { return divisor_.size(); }
  [[nodiscard]] size_t size() const { return blocks() * pixels(); }
  [[nodiscard]] double area() const { return area_; }
  [[nodiscard]] const T* domain() const { return domain_.data(); }
  [[nodiscard]] Workspace make_workspace() const {
    return {transform_.make_spectrum(), Buffer<T>(pixels())};
  }

  // out += weight L S L x for one block, with L the Laplacian in the domain and S each pixel's
  // share of the penalty; returns x.L S L x.
  double add_penalty(const T* x, double weight, T* out, Workspace& work) const {
    T* laplacian = work.laplacian.data();
    std::fill_n(laplacian, pixels(), T{0});
    add_laplacian(x, 1, laplacian);
    const double roughness = sum(pixels(), 1, [=, share = shares_.data()](size_t i) {
      const T value = laplacian[i];
      laplacian[i] = share[i] * value;
      return laplacian[i] * value;
    });
    if (weight != 0) add_laplacian(laplacian, weight, out);
    return roughness;
  }

  // The same for all blocks; returns the weighted sum.
  double add_penalties(const T* x, const Smoothing& weights, T* out, Workspace& work) const {
    double total = 0;
    for (size_t block = 0, at = 0; block < blocks(); ++block, at += pixels()) {
      if (weights[block] != 0)
        total += weights[block] * add_penalty(x + at, weights[block], out + at, work);
    }
    return total;
  }

  // `out` may be `in`. Each block's mean, which no intensity shows, is removed. `tension` is the
  // weight of any further penalty on the phase's slope.
  void precondition(const T* in, T* out, const Smoothing& weights, double tension, Workspace& work,
                    size_t threads) const {
    for (size_t block = 0; block < blocks(); ++block, in += pixels(), out += pixels()) {
      transform_.filter(in, out, work.spectrum, threads,
                        [divisor = divisor_[block].data(), laplacian = laplacian_.data(),
                         slope = static_cast<T>(block == 0 ? tension : 0),
                         weight = static_cast<T>(weights[block])](size_t i) {
                          return 1 / (divisor[i] + (slope + weight * laplacian[i]) * laplacian[i]);
                        });
      const T mean = static_cast<T>(dot(out, domain(), pixels(), threads) / area_);
      for_each(pixels(), threads,
               [=, inside = domain()](size_t i) { out[i] = (out[i] - mean) * inside[i]; });
    }
  }

  // How many of a block's unknowns the data decide, rather than the penalty.
  [[nodiscard]] double resolved(size_t block, double weight, size_t threads) const {
    const double total =
        sum(laplacian_.size(), threads,
            [seen = sensitivity_[block].data(), laplacian = laplacian_.data(),
             scale = static_cast<T>(weight)](size_t i) {
              return seen[i] > 0 ? seen[i] / (seen[i] + scale * laplacian[i] * laplacian[i]) : T{0};
            });
    return area_ * total / static_cast<double>(laplacian_.size());
  }

 private:
  // On the rim L x is the outward slope, not a curvature. At full weight it would flatten defocus
  // and coma where a saturated sensor holds them weakly; at none, noise would fray the rim.
  static constexpr T kRimShare = T{1} / 5;

  [[nodiscard]] bool periodic() const { return transform_.basis() == Basis::fourier; }

  [[nodiscard]] double eigenvalue_of(size_t mode) const {
    double laplacian = 0;
    for (size_t axis = axis_weights_.size(); axis-- > 0;) {
      const size_t length = transform_.extents()[axis];
      const double turn = static_cast<double>(mode % length) / static_cast<double>(length);
      laplacian +=
          axis_weights_[axis] * (2 - 2 * std::cos((periodic() ? 2 : 1) * std::numbers::pi * turn));
      mode /= length;
    }
    return laplacian;
  }

  // Element i ties unknown i to the one before it along the axis, but not across the window's edge.
  [[nodiscard]] Buffer<T> links_along(size_t axis, size_t stride) const {
    Buffer<T> links(pixels());
    for (size_t i = stride; i < pixels(); ++i) {
      if (i / stride % transform_.extents()[axis] == 0) continue;
      links[i] = static_cast<T>(axis_weights_[axis]) * domain_[i - stride] * domain_[i];
    }
    return links;
  }

  void add_laplacian(const T* x, double weight, T* out) const {
    vectorised([&] {
      size_t stride = pixels();
      for (size_t axis = 0; axis < links_.size(); ++axis) {
        const size_t span = stride;
        stride /= transform_.extents()[axis];
        const T* link = links_[axis].data();
        const T scale = static_cast<T>(weight);
        simd_for(stride, pixels(),
                 [=](size_t i) { out[i] += scale * link[i] * (x[i] - x[i - stride]); });
        simd_for(stride, pixels(),
                 [=](size_t i) { out[i - stride] += scale * link[i] * (x[i - stride] - x[i]); });
        const T wrap = static_cast<T>(weight * axis_weights_[axis]);
        for (size_t first = 0; periodic() && first < pixels(); first += span) {
          for (size_t near = first, far = first + span - stride; near < first + stride;
               ++near, ++far) {
            const T pull = wrap * domain_[near] * domain_[far] * (x[near] - x[far]);
            out[near] += pull;
            out[far] -= pull;
          }
        }
      }
    });
  }

  RealTransform<T> transform_;
  std::vector<double> axis_weights_;
  Buffer<T> domain_;
  Buffer<T> shares_;
  double area_;
  std::vector<Buffer<T>> links_;
  std::vector<Buffer<T>> sensitivity_;
  std::vector<Buffer<T>> divisor_;
  Buffer<T> laplacian_;  // its symbol
};

}  // namespace diffphase
