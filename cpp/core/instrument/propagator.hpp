// Propagation of a field through each channel's mask, beside its adjoint.
#pragma once

#include <numbers>
#include <optional>

#include "core/fourier/complex_transform.hpp"
#include "core/instrument/optics.hpp"

namespace diffphase {

template <class T>
class Propagator {
 public:
  struct Workspace {
    Spectrum<T> spectrum;
    std::optional<Spectrum<T>> shared;  // the source's coefficients, when no channel changes them
  };

  // `masks` holds whole grids one after another, in the order of fftfreq.
  Propagator(const Optics& optics, const Complex<T>* masks, size_t mask_count)
      : transform_(optics.grid, Planning::measure), source_(optics.source), view_(optics.view) {
    require(fits(source_) && fits(view_), "a window is empty or leaves the grid");
    require(!optics.channels.empty(), "a model needs a channel");
    for (size_t i = 0; i < mask_count; ++i) {
      masks_.push_back(transform_.pack(masks + i * transform_.size()));
    }
    const Channel& first = optics.channels.front();
    shares_source_ = optics.channels.size() > 1;
    for (const Channel& channel : optics.channels) {
      require(channel.mask < mask_count, "a channel names a missing mask");
      paths_.push_back({channel.mask, ramp(channel.tilt_rows, source_.rows),
                        ramp(channel.tilt_columns, source_.columns)});
      shares_source_ = shares_source_ && channel.phase_scale == first.phase_scale &&
                       channel.tilt_rows == first.tilt_rows &&
                       channel.tilt_columns == first.tilt_columns;
    }
  }

  [[nodiscard]] Workspace make_workspace() const {
    return {transform_.make_spectrum(),
            shares_source_ ? std::optional(transform_.make_spectrum()) : std::nullopt};
  }

  // source(c) gives channel c's field on the source window; store(c, row, line) takes each row of
  // the view.
  template <class Source, class Store>
  void forward(Workspace& work, size_t threads, const Source& source, const Store& store) const {
    const size_t rows = transform_.rows();
    Spectrum<T>& spectrum = work.spectrum;
    for (size_t c = 0; c < paths_.size(); ++c) {
      check_interrupt();
      const Complex<T>* mask = masks_[paths_[c].mask].data();
      if (!work.shared || c == 0) enter(paths_[c], source(c), spectrum, threads);
      transform_.for_columns(threads, [&](size_t k, Complex<T>* line) {
        if (work.shared) {
          if (c == 0) transform_.column_forward(spectrum[k], source_.rows, (*work.shared)[k]);
          multiply((*work.shared)[k], mask + k * rows, line, rows);
        } else {
          transform_.column_forward(spectrum[k], source_.rows, line);
          multiply(line, mask + k * rows, line, rows);
        }
        transform_.column_fft().backward(line, spectrum[k]);
      });
      transform_.rows_backward(spectrum, view_.rows, threads, [&](size_t row, Complex<T>* line) {
        store(c, row, line + view_.columns.first);
      });
    }
  }

  // load(c, row, line) fills each row of the view; the results add to the field at target(c).
  template <class Load, class Target>
  void adjoint(Workspace& work, size_t threads, const Load& load, const Target& target) const {
    const size_t rows = transform_.rows();
    Spectrum<T>& spectrum = work.spectrum;
    for (size_t c = 0; c < paths_.size(); ++c) {
      check_interrupt();
      const Complex<T>* mask = masks_[paths_[c].mask].data();
      const bool leaves = !work.shared || c + 1 == paths_.size();
      transform_.rows_forward(spectrum, view_.rows, threads, [&](size_t row, Complex<T>* line) {
        clear_outside(line, view_.columns);
        load(c, row, line + view_.columns.first);
      });
      transform_.for_columns(threads, [&](size_t k, Complex<T>* line) {
        transform_.column_forward(spectrum[k], view_.rows, line);
        if (work.shared) {
          Complex<T>* total = (*work.shared)[k];
          if (c == 0) std::fill_n(total, rows, Complex<T>{});
          multiply<Factor::conjugate, Write::add>(line, mask + k * rows, total, rows);
          line = total;
        } else {
          multiply<Factor::conjugate>(line, mask + k * rows, line, rows);
        }
        if (leaves) transform_.column_fft().backward(line, spectrum[k]);
      });
      if (leaves) leave(paths_[c], spectrum, target(c), threads);
    }
  }

 private:
  struct Path {
    size_t mask;
    Buffer<Complex<T>> row_ramp;
    Buffer<Complex<T>> column_ramp;
  };

  static Buffer<Complex<T>> ramp(double cycles, Range range) {
    Buffer<Complex<T>> factors(range.count);
    for (size_t i = 0; i < range.count; ++i) {
      const double angle = 2 * std::numbers::pi * cycles * static_cast<double>(i);
      factors[i] = Complex<T>(std::polar(1.0, angle));
    }
    return factors;
  }

  [[nodiscard]] bool fits(const Window& window) const {
    return window.size() > 0 && window.rows.end() <= transform_.rows() &&
           window.columns.end() <= transform_.columns();
  }

  void clear_outside(Complex<T>* line, Range kept) const {
    std::fill(line, line + kept.first, Complex<T>{});
    std::fill(line + kept.end(), line + transform_.columns(), Complex<T>{});
  }

  void enter(const Path& path, const Complex<T>* field, Spectrum<T>& spectrum,
             size_t threads) const {
    const Range columns = source_.columns;
    transform_.rows_forward(spectrum, source_.rows, threads, [&](size_t row, Complex<T>* line) {
      clear_outside(line, columns);
      multiply(field + row * columns.count, path.column_ramp.data(), line + columns.first,
               columns.count, path.row_ramp[row]);
    });
  }

  void leave(const Path& path, Spectrum<T>& spectrum, Complex<T>* field, size_t threads) const {
    const Range columns = source_.columns;
    transform_.rows_backward(spectrum, source_.rows, threads, [&](size_t row, Complex<T>* line) {
      multiply<Factor::conjugate, Write::add>(line + columns.first, path.column_ramp.data(),
                                              field + row * columns.count, columns.count,
                                              std::conj(path.row_ramp[row]));
    });
  }

  ComplexTransform<T> transform_;
  Window source_;
  Window view_;
  std::vector<Buffer<Complex<T>>> masks_;
  std::vector<Path> paths_;
  bool shares_source_ = false;
};

}  // namespace diffphase
