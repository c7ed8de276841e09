#include "core/transport/transport.hpp"

#include "bindings/arrays.hpp"

namespace diffphase::bindings {
namespace {

using Mask = Array<std::uint8_t>;

template <class T>
void bind_solver(py::module_& module) {
  using Solver = TransportSolver<T>;
  py::class_<Solver>(module, class_name<T>("TransportSolver").c_str())
      .def(py::init([](const Lattice& lattice, Basis basis, size_t iterations, double tolerance,
                       bool stop_at_noise) {
        return std::make_unique<Solver>(lattice, basis, Stop{iterations, tolerance}, stop_at_noise);
      }))
      .def(
          "find_stop",
          [](const Solver& self, const Array<T>& image, Mask& lit, size_t threads) {
            const T* from = read(image, self.size());
            std::uint8_t* to = write(lit, self.size());
            released([&] { self.find_stop(from, to, threads); });
          },
          exact("image"), exact("lit"), py::arg("threads"))
      .def(
          "solve",
          [](const Solver& self, Transport method, const Planes& planes, const Array<T>& stack,
             const std::optional<Mask>& stop, const OptionalArray<T>& rim_values, Array<T>& phase,
             Array<T>& intensity, Mask& lit, size_t threads) {
            const size_t size = self.size();
            const typename Solver::Images images{read(stack, planes.focus.size() * size),
                                                 read(stop, size),
                                                 read(rim_values, size),
                                                 write(phase, size),
                                                 write(intensity, size),
                                                 write(lit, size)};
            return released([&] { return self.solve(method, planes, images, threads); });
          },
          py::arg("method"), py::arg("planes"), exact("stack"), exact("stop"), exact("rim_values"),
          exact("phase"), exact("intensity"), exact("lit"), py::arg("threads"))
      .def(
          "finish",
          [](const Solver& self, Array<T>& phase, const Mask& lit, std::optional<double> cutoff,
             double noise, size_t threads) {
            T* values = write(phase, self.size());
            const std::uint8_t* inside = read(lit, self.size());
            const auto [used, rings] =
                released([&] { return self.finish(values, inside, cutoff, noise, threads); });
            std::vector<std::array<double, 3>> spectrum;
            for (const Ring& ring : rings) {
              if (ring.count > 0)
                spectrum.push_back({ring.eigenvalue / ring.count, ring.power, ring.noise_gain});
            }
            return std::make_pair(used, spectrum);
          },
          exact("phase"), exact("lit"), py::arg("cutoff"), py::arg("noise"), py::arg("threads"));
}

}  // namespace

void register_transport(py::module_& module) {
  py::class_<Lattice>(module, "Lattice").def(py::init<size_t, size_t, bool, double, double>());
  py::enum_<Transport>(module, "Transport")
      .value("uniform", Transport::uniform)
      .value("teague", Transport::teague)
      .value("exact", Transport::exact)
      .value("paganin", Transport::paganin);
  using Weights = std::vector<double>;
  py::class_<Planes>(module, "Planes")
      .def(py::init<Weights, Weights, Weights, bool, std::optional<double>>());
  py::class_<TransportReport>(module, "TransportReport")
      .def_readonly("iterations", &TransportReport::iterations)
      .def_readonly("residual", &TransportReport::residual)
      .def_readonly("converged", &TransportReport::converged)
      .def_readonly("noise", &TransportReport::noise)
      .def_readonly("contrast", &TransportReport::contrast);
  bind_solver<double>(module);
  bind_solver<float>(module);
}

}  // namespace diffphase::bindings
