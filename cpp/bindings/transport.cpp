#include "core/transport/transport.hpp"

#include "bindings/arrays.hpp"
#include "core/transport/spikes.hpp"

namespace diffphase::bindings {
namespace {

using Mask = Array<std::uint8_t>;

// Each ring's mean eigenvalue, power, noise gain and number of modes.
std::vector<std::array<double, 4>> rows_of(const Rings& rings) {
  std::vector<std::array<double, 4>> rows;
  for (const Ring& ring : rings) {
    if (ring.count > 0) {
      rows.push_back({ring.eigenvalue / ring.count, ring.power, ring.noise_gain, ring.count});
    }
  }
  return rows;
}

template <class T>
void bind_solver(py::module_& module) {
  module.def(
      "find_spikes",
      [](const Array<T>& image, double least) {
        const Extents extents = extents_of(image);
        require(extents.size() == 2 && extents[1] > 1, "an image has two axes");
        const T* values = read(image, element_count(extents));
        const auto found = released(
            [&] { return find_spikes(values, extents[0], extents[1], static_cast<T>(least)); });
        return Array<std::ptrdiff_t>(static_cast<py::ssize_t>(found.size()), found.data());
      },
      exact("image"), py::arg("least"));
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
          "paganin",
          [](const Solver& self, const Array<T>& image, double squared_length, Array<T>& intensity,
             size_t threads) {
            const T* from = read(image, self.size());
            T* to = write(intensity, self.size());
            return rows_of(
                released([&] { return self.paganin(from, squared_length, to, threads); }));
          },
          exact("image"), py::arg("squared_length"), exact("intensity"), py::arg("threads"))
      .def(
          "finish",
          [](const Solver& self, Array<T>& phase, const Mask& lit, std::optional<double> cutoff,
             double noise, size_t threads) {
            T* values = write(phase, self.size());
            const std::uint8_t* inside = read(lit, self.size());
            const auto [used, rings] =
                released([&] { return self.finish(values, inside, cutoff, noise, threads); });
            return std::make_pair(used, rows_of(rings));
          },
          exact("phase"), exact("lit"), py::arg("cutoff"), py::arg("noise"), py::arg("threads"));
}

}  // namespace

void register_transport(py::module_& module) {
  py::class_<Lattice>(module, "Lattice").def(py::init<size_t, size_t, bool, double, double>());
  py::enum_<Transport>(module, "Transport")
      .value("uniform", Transport::uniform)
      .value("teague", Transport::teague)
      .value("exact", Transport::exact);
  using Weights = std::vector<double>;
  py::class_<Planes>(module, "Planes").def(py::init<Weights, Weights, bool>());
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
