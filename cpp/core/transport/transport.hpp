// Through-focus solvers that need no propagation: the transport of intensity and Paganin's
// filter. Lengths are in the lattice's unit.
#pragma once

#include <optional>

#include "core/lattice/diffusion_solver.hpp"
#include "core/transport/field_stop.hpp"
#include "core/transport/image_modes.hpp"
#include "core/transport/planes.hpp"

namespace diffphase {

enum class Transport : std::uint8_t { uniform, teague, exact };

struct TransportReport : Report {
  double noise = 0;     // of the source, over the mean intensity
  double contrast = 0;  // rms of the source, over the mean intensity
};

template <class T>
class TransportSolver {
 public:
  struct Images {
    const T* stack;
    const std::uint8_t* given_stop;  // null: find it
    const T* rim_values;             // for the sine basis, which pins the rim; null: zeros
    T* phase;
    T* intensity;
    std::uint8_t* lit;
  };

  [[gnu::noinline]] TransportSolver(const Lattice& lattice, Basis basis, Stop stop,
                                    bool stop_at_noise)
      : lattice_(lattice),
        stop_(stop),
        stop_at_noise_(stop_at_noise),
        modes_(lattice, basis),
        workspaces_([this] { return Workspace(*this); }) {
    workspaces_.reserve();
  }

  [[nodiscard]] size_t size() const { return lattice_.size(); }

  [[gnu::noinline]] void find_stop(const T* image, std::uint8_t* lit, size_t threads) const {
    const auto work = workspaces_.lease();
    work->stop.find(image, threads);
    std::copy_n(work->stop.lit(), size(), lit);
  }

  [[gnu::noinline]] TransportReport solve(Transport method, const Planes& planes,
                                          const Images& images, size_t threads) const {
    const auto work = workspaces_.lease();
    planes.find_gains(images.stack, size(), work->gains, threads);
    planes.combine(images.stack, size(), work->gains, images.intensity, work->source.data(),
                   threads);
    images.given_stop != nullptr ? work->stop.set(images.given_stop)
                                 : work->stop.find(images.intensity, threads);
    std::copy_n(work->stop.lit(), size(), images.lit);

    T* source = work->source.data();
    const auto lit_sum = [&, lit = images.lit](const auto& term) {
      return sum(size(), threads, [=](size_t i) { return static_cast<T>(lit[i]) * term(i); });
    };
    const double area = lit_sum([](size_t /*i*/) { return T{1}; });
    work->level = lit_sum([in = images.intensity](size_t i) { return in[i]; }) / area;
    require_light(work->level);
    set_scaled(source, 1 / work->level, source, size(), threads);
    TransportReport report;
    report.noise = work->sample.noise(lattice_, source, images.lit);
    report.contrast = std::sqrt(lit_sum([=](size_t i) { return source[i] * source[i]; }) / area);

    static_cast<Report&>(report) = transport(method, images, *work, report.noise, threads);
    return report;
  }

  // For one material the transport equation is linear in the in-focus intensity (Paganin et al.,
  // J. Microsc. 206, 33, 2002): intensity = image / (1 + length^2 (2 pi xi)^2), mode by mode.
  // Returns the image's spectrum.
  [[gnu::noinline]] Rings paganin(const T* image, double squared_length, T* intensity,
                                  size_t threads) const {
    const auto work = workspaces_.lease();
    const Rings rings = modes_.analyse(image, work->spectrum, threads);
    modes_.complete_filter(
        work->spectrum, intensity, threads,
        [square = static_cast<T>(squared_length)](T e) { return 1 / (1 + square * e); });
    return rings;
  }

  // Damps periods longer than that of `cutoff`, an eigenvalue, or else those lost in `noise`, and
  // removes the piston. Returns the cutoff and the phase's spectrum before.
  [[gnu::noinline]] std::pair<double, Rings> finish(T* phase, const std::uint8_t* lit,
                                                    std::optional<double> cutoff, double noise,
                                                    size_t threads) const {
    const auto work = workspaces_.lease();
    if (!std::equal(lit, lit + size(), work->stop.lit())) work->stop.set(lit);
    work->stop.extend_outwards(phase);
    const Rings rings = modes_.analyse(phase, work->spectrum, threads);
    double used = cutoff ? *cutoff : noise_cutoff(rings, noise);
    const auto lowest =
        std::find_if(rings.begin(), rings.end(), [](const Ring& r) { return r.count > 0; });
    if (!cutoff && (lowest == rings.end() || used < 0.01 * lowest->eigenvalue / lowest->count))
      used = 0;
    if (used > 0) {
      modes_.complete_filter(work->spectrum, phase, threads,
                             [inverse = static_cast<T>(1 / used)](T e) {
                               return 1 - 1 / (1 + e * e * inverse * inverse);
                             });
    }
    work->stop.clear_dark(phase);
    if (!pinned()) {
      work->regions.find(lattice_, lit, 1);
      work->regions.balance(phase, static_cast<const T*>(nullptr));
    }
    return {used, rings};
  }

 private:
  struct Workspace {
    explicit Workspace(const TransportSolver& solver)
        : stop(solver.lattice_),
          spectrum(solver.modes_.transform().make_spectrum()),
          source(solver.size()),
          conductance(solver.size()) {}

    FieldStop stop;
    Regions regions;
    PixelSample sample;
    Spectrum<T> spectrum;
    Buffer<T> source, conductance;
    std::vector<double> gains;
    double level = 1;                             // the mean intensity of lit pixels
    std::optional<DiffusionSolver<T>> diffusion;  // made on first use: it is most of the memory
  };

  [[nodiscard]] bool pinned() const { return modes_.transform().basis() == Basis::sine; }

  // Where the light varies by no more than its noise, all three methods are one Poisson solve.
  bool is_even(const T* intensity, Workspace& work, size_t threads) const {
    const double squares = sum(size(), threads, [=, level = static_cast<T>(work.level)](size_t i) {
      return (intensity[i] - level) * (intensity[i] - level);
    });
    const double noise = work.sample.noise(lattice_, intensity, nullptr);
    const double spread = std::sqrt(squares / static_cast<double>(size()));
    return spread <= std::min(1.05 * noise, 0.05 * work.level) + stop_.tolerance * work.level;
  }

  Report transport(Transport method, const Images& images, Workspace& work, double noise,
                   size_t threads) const {
    T* source = work.source.data();
    T* conductance = work.conductance.data();
    const auto conduct = [&](const auto& value) {
      for_each(size(), threads,
               [=, lit = images.lit, in = images.intensity,
                gain = static_cast<T>(1 / work.level)](size_t i) {
                 conductance[i] =
                     static_cast<T>(lit[i]) * value(std::max(gain * in[i], T{1} / 1000));
               });
    };
    const bool spectral = !pinned() && !work.stop.covers_anything();
    const auto poisson = [&] {
      modes_.filter(source, images.phase, work.spectrum, threads,
                    [](T e) { return e > 0 ? 1 / e : T{0}; });
      return Report{};
    };
    if (spectral && (method == Transport::uniform || is_even(images.intensity, work, threads))) {
      return poisson();
    }

    if (!work.diffusion) work.diffusion.emplace(lattice_);
    DiffusionSolver<T>& solver = *work.diffusion;
    solver.set_domain(images.lit, pinned());
    conduct([](T intensity) { return intensity; });
    pinned() ? work.stop.clear_dark(source) : work.stop.gather_inwards(source);
    // A region's net gain of light is a drift of the lamp, so it follows the intensity.
    if (!pinned()) solver.regions().balance(source, conductance);
    const auto iterate = [&](const T* rim_values) {
      solver.set_intensity(conductance, threads);
      return solver.solve(source, rim_values, images.phase, stop_, threads,
                          stop_at_noise_ ? noise : 0);
    };
    if (method == Transport::exact) return iterate(images.rim_values);

    const auto solve_uniform = [&](const T* rim_values) {
      if (spectral) return poisson();
      conduct([](T /*intensity*/) { return T{1}; });
      return iterate(rim_values);
    };
    const Report first = solve_uniform(images.rim_values);
    if (method == Transport::uniform) return first;
    // Teague: take I grad p for the gradient of that first solution.
    conduct([](T intensity) { return 1 / intensity; });
    solver.set_intensity(conductance, threads);
    solver.diffusion().apply(images.phase, source, threads);
    const Report second = solve_uniform(images.rim_values);
    return {first.iterations + second.iterations, std::max(first.residual, second.residual),
            first.converged && second.converged};
  }

  Lattice lattice_;
  Stop stop_;
  bool stop_at_noise_;
  ImageModes<T> modes_;
  WorkspacePool<Workspace> workspaces_;
};

extern template class TransportSolver<float>;
extern template class TransportSolver<double>;

}  // namespace diffphase
