#include "core/fit/smoothness.hpp"

namespace diffphase {

// On the rim L x is the outward slope, not a curvature. At full weight it would flatten defocus
// and coma where a saturated sensor holds them weakly; at none, noise would fray the rim.
constexpr double kRimShare = 0.2;

template <class T>
SmoothnessPrior<T>::SmoothnessPrior(const SmoothnessSetup<T>& setup)
    : laplacian_(setup.window, setup.basis == Basis::fourier, setup.axis_weights, setup.domain),
      transform_(setup.window, setup.basis, Planning::estimate),
      area_(total_of(setup.domain, size(), 1)),
      shares_(size()),
      piston_sensitivity_(setup.piston_sensitivity),
      workspaces_([this] {
        return Workspace{transform_.make_spectrum(), Buffer<T>(size()), piston_sensitivity_};
      }) {
  require(area_ > 0, "the domain is empty");
  for (size_t i = 0; i < size(); ++i) {
    shares_[i] = laplacian_.on_rim(i) ? static_cast<T>(kRimShare) : 1;
  }
  const size_t n = transform_.columns();
  const auto packed = [&](const T* symbol) {
    return transform_.pack([&](size_t j, size_t k) { return symbol[j * n + k]; });
  };
  sensitivity_ = packed(setup.sensitivity);
  divisor_ = packed(setup.divisor);
  eigenvalues_ =
      transform_.pack([&](size_t j, size_t k) { return laplacian_.eigenvalue(j * n + k); });
  if (setup.islands != nullptr) {
    islands_.assign(setup.islands, setup.islands + size());
    require(*std::max_element(islands_.begin(), islands_.end()) < piston_sensitivity_.size(),
            "an island has no sensitivity");
    find_steps();
  }
  workspaces_.reserve();
}

template <class T>
SmoothnessPrior<T>::~SmoothnessPrior() = default;

template <class T>
void SmoothnessPrior<T>::find_steps() {
  std::vector<Buffer<T>> curvatures;
  Buffer<T> piston(size());
  for (size_t island = 1; island < piston_sensitivity_.size(); ++island) {
    for (size_t i = 0; i < size(); ++i) piston[i] = islands_[i] == island ? 1 : 0;
    laplacian_.add(piston.data(), 1, curvatures.emplace_back(size()).data());
  }
  for (size_t i = 0; i < size(); ++i) {
    const auto bent = [=](const Buffer<T>& curvature) { return curvature[i] != 0; };
    if (std::any_of(curvatures.begin(), curvatures.end(), bent)) borders_.push_back(i);
  }
  for (Buffer<T>& curvature : curvatures) {
    const auto norm = [&] {
      double squares = 0;
      for (const size_t i : borders_) squares += shares_[i] * curvature[i] * curvature[i];
      return std::sqrt(squares);
    };
    const double whole = norm();
    project_out_steps(curvature.data());
    const double rest = norm();
    if (rest <= 1e-3 * whole) continue;  // No bridge leads to this island.
    std::vector<double>& step = steps_.emplace_back();
    for (const size_t i : borders_) step.push_back(curvature[i] / rest);
  }
}

// Removes from L x the part that pistons of the islands can make.
template <class T>
void SmoothnessPrior<T>::project_out_steps(T* curvature) const {
  for (const std::vector<double>& step : steps_) {
    double height = 0;
    for (size_t i = 0; i < step.size(); ++i) {
      height += step[i] * shares_[borders_[i]] * curvature[borders_[i]];
    }
    for (size_t i = 0; i < step.size(); ++i)
      curvature[borders_[i]] -= static_cast<T>(height * step[i]);
  }
}

template <class T>
double SmoothnessPrior<T>::add_penalty(const T* x, const Strength& strength, T* out) const {
  const auto work = workspaces_.lease();
  T* curvature = work->curvature.data();
  std::fill_n(curvature, size(), T{0});
  laplacian_.add(x, 1, curvature);
  if (strength.steps) project_out_steps(curvature);
  const double roughness = sum(size(), 1, [=, share = shares_.data()](size_t i) {
    const T value = curvature[i];
    curvature[i] = share[i] * value;
    return curvature[i] * value;
  });
  if (strength.weight != 0) laplacian_.add(curvature, strength.weight, out);
  return roughness;
}

template <class T>
void SmoothnessPrior<T>::precondition(const T* in, T* out, const Strength& strength,
                                      size_t threads) const {
  const auto work = workspaces_.lease();
  const size_t stepping = strength.steps ? islands_.size() : 0;
  std::fill(work->pistons.begin(), work->pistons.end(), 0.0);
  for (size_t i = 0; i < stepping; ++i) work->pistons[islands_[i]] += in[i] * domain()[i];
  transform_.filter(in, out, work->spectrum, threads,
                    [divisor = divisor_.data(), eigenvalue = eigenvalues_.data(),
                     weight = static_cast<T>(strength.weight)](size_t i) {
                      return 1 / (divisor[i] + weight * eigenvalue[i] * eigenvalue[i]);
                    });
  for (size_t i = 0; i < stepping; ++i) {
    out[i] += static_cast<T>(work->pistons[islands_[i]] / piston_sensitivity_[islands_[i]]);
  }
  const T mean = static_cast<T>(dot(out, domain(), size(), threads) / area_);
  for_each(size(), threads,
           [=, inside = domain()](size_t i) { out[i] = (out[i] - mean) * inside[i]; });
}

template <class T>
double SmoothnessPrior<T>::resolved(double weight, size_t threads) const {
  const double total =
      sum(eigenvalues_.size(), threads,
          [seen = sensitivity_.data(), e = eigenvalues_.data(), scale = static_cast<T>(weight)](
              size_t i) { return seen[i] > 0 ? seen[i] / (seen[i] + scale * e[i] * e[i]) : T{0}; });
  return area_ * total / static_cast<double>(eigenvalues_.size());
}

template <class T>
double SmoothnessPrior<T>::uncertainty(double weight) const {
  double total = 0;
  for (size_t i = 0; i < eigenvalues_.size(); ++i) {
    const double e = eigenvalues_[i];
    if (e > 0) total += 1 / (divisor_[i] + weight * e * e);
  }
  return std::sqrt(total / static_cast<double>(eigenvalues_.size()));
}

template <class T>
double SmoothnessPrior<T>::halving_weight(double cycles) const {
  const Extents& window = laplacian_.window();
  const auto length = static_cast<double>(*std::max_element(window.begin(), window.end()));
  const double level = 4 * std::pow(std::sin(std::numbers::pi * std::min(cycles / length, 0.5)), 2);
  const auto distance = [=](double e) { return std::max(e / level, level / std::max(e, 1e-30)); };
  double nearest = std::numeric_limits<double>::infinity();
  for (const T e : eigenvalues_) nearest = std::min(nearest, distance(e));
  const double near = std::max(nearest, std::exp(0.7));
  double total = 0;
  double count = 0;
  for (size_t i = 0; i < eigenvalues_.size(); ++i) {
    if (distance(eigenvalues_[i]) > near) continue;
    // A column that is its own mirror image stands twice in the packed order.
    const double share = 2 * (i / (2 * transform_.rows())) % transform_.columns() == 0 ? 0.5 : 1;
    total += share * sensitivity_[i];
    count += share;
  }
  const double least = 1e-12 * *std::max_element(sensitivity_.begin(), sensitivity_.end());
  return std::max(total / count / (level * level), least);
}

template class SmoothnessPrior<float>;
template class SmoothnessPrior<double>;

}  // namespace diffphase
