// The first stage: from the unknowns to one field for each phase scale, beside its adjoint.
#pragma once

#include <cstdint>

#include "core/instrument/layout.hpp"

namespace diffphase {

// A sparse matrix by rows. A chain of them takes the unknown phase to a finer pupil.
template <class T>
struct Refinement {
  size_t columns = 0;
  std::vector<std::uint32_t> starts, indices;
  std::vector<T> values;

  [[nodiscard]] size_t rows() const { return starts.size() - 1; }
};

template <class T>
class Light {
 public:
  struct Workspace {
    std::vector<Buffer<T>> refined;  // after each refinement
    Buffer<T> phase, amplitude;
  };

  Light(const Layout& layout, std::vector<Refinement<T>> refinements);

  // Both cover the source window. The resting wavefront is added to every phase; it may be null.
  void set(const T* amplitude, const T* resting);

  [[nodiscard]] size_t pixels() const { return pixels_; }
  [[nodiscard]] size_t phases() const { return phases_; }
  [[nodiscard]] size_t unknowns() const { return phases_ + (free_amplitude_ ? pixels_ : 0); }
  [[nodiscard]] size_t field_size() const { return scales_.size() * pixels_; }
  // Where each channel's field starts among the fields.
  [[nodiscard]] const std::vector<size_t>& offsets() const { return offsets_; }
  [[nodiscard]] Workspace make_workspace() const;

  void emit(const T* x, Complex<T>* fields, Workspace& work, size_t threads) const;
  // The change of `fields` for a change `step` of the unknowns.
  void jacobian(const Complex<T>* fields, const T* step, Complex<T>* change, Workspace& work,
                size_t threads) const;
  // The transpose of jacobian(). `resting`, unless null, gains the gradient on the fine pupil.
  void adjoint(const Complex<T>* fields, const Complex<T>* back, T* gradient, T* resting,
               Workspace& work, size_t threads) const;
  // Adds the amplitude's gradient, which the fields cannot give where they are dark.
  void add_amplitude_gradient(const T* x, const Complex<T>* back, T* gradient, Workspace& work,
                              size_t threads) const;

 private:
  const T* refine(const T* phase, Workspace& work) const;
  void coarsen(T* phase, Workspace& work) const;
  void shine(const T* x, const T* amplitude, Complex<T>* fields, Workspace& work,
             size_t threads) const;

  size_t pixels_;
  size_t phases_;
  bool free_amplitude_;
  std::vector<Refinement<T>> refinements_;
  Buffer<T> amplitude_, resting_;
  std::vector<double> scales_;
  std::vector<size_t> offsets_;
};

}  // namespace diffphase
