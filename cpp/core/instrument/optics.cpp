#include "core/instrument/optics.hpp"

#include <numbers>

namespace diffphase {

template <class T>
Optics<T>::Optics(const Layout& layout, size_t mask_count, const std::vector<size_t>& offsets)
    : transform_(layout.grid, layout.planning),
      source_(layout.source),
      view_(layout.view),
      masks_(mask_count) {
  for (const Window& window : {source_, view_}) {
    require(window.size() > 0 && window.rows.end() <= transform_.rows() &&
                window.columns.end() <= transform_.columns(),
            "a window is empty or leaves the grid");
  }
  require(!layout.channels.empty(), "a model needs a channel");
  for (const Channel& channel : layout.channels) {
    require(channel.mask < mask_count, "a channel names a missing mask");
    paths_.push_back({channel.mask, offsets[paths_.size()], {}, {}});
  }
  set_tilts(layout.channels);
}

template <class T>
void Optics<T>::set_masks(const Complex<T>* masks) {
  for (size_t i = 0; i < masks_.size(); ++i) {
    masks_[i] = transform_.pack(masks + i * transform_.size());
  }
}

template <class T>
void Optics<T>::unpack(const Complex<T>* packed, Complex<T>* masks) const {
  for (size_t at = 0; at < mask_size(); at += transform_.size()) {
    transform_.unpack(packed + at, masks + at);
  }
}

template <class T>
void Optics<T>::set_tilts(const std::vector<Channel>& channels) {
  const auto ramp = [](double cycles, Range range) {
    Buffer<Complex<T>> factors(range.count);
    for (size_t i = 0; i < range.count; ++i) {
      const double angle = 2 * std::numbers::pi * cycles * static_cast<double>(i);
      factors[i] = Complex<T>(std::polar(1.0, angle));
    }
    return factors;
  };
  shares_source_ = paths_.size() > 1;
  for (size_t c = 0; c < paths_.size(); ++c) {
    paths_[c].row_ramp = ramp(channels[c].tilt_rows, source_.rows);
    paths_[c].column_ramp = ramp(channels[c].tilt_columns, source_.columns);
    shares_source_ = shares_source_ && paths_[c].offset == 0 &&
                     channels[c].tilt_rows == channels[0].tilt_rows &&
                     channels[c].tilt_columns == channels[0].tilt_columns;
  }
}

template <class T>
auto Optics<T>::make_workspace() const -> Workspace {
  return {transform_.make_spectrum(),
          shares_source_ ? std::optional(transform_.make_spectrum()) : std::nullopt,
          std::nullopt,
          {}};
}

template <class T>
void Optics<T>::forward(const Complex<T>* fields, RowVisitor<T> store, Workspace& work,
                        size_t threads, Range channels) const {
  const size_t rows = transform_.rows();
  Spectrum<T>& spectrum = work.spectrum;
  Spectrum<T>* shared = shares_source_ && work.shared ? &*work.shared : nullptr;
  for (size_t c = channels.first; c < std::min(channels.end(), paths_.size()); ++c) {
    check_interrupt();
    const Complex<T>* mask = masks_[paths_[c].mask].data();
    const bool enters = shared == nullptr || c == 0;
    if (enters) enter(paths_[c], fields, spectrum, threads);
    transform_.for_columns(threads, [&](size_t k, Complex<T>* line) {
      Complex<T>* incident = shared != nullptr ? (*shared)[k] : line;
      if (enters) transform_.column_forward(spectrum[k], source_.rows, incident);
      multiply(incident, mask + k * rows, line, rows);
      transform_.column_fft().backward(line, spectrum[k]);
    });
    transform_.rows_backward(spectrum, view_.rows, threads, [&](size_t row, Complex<T>* line) {
      store(c, row, line + view_.columns.first);
    });
  }
}

template <class T>
void Optics<T>::adjoint(RowVisitor<T> load, Complex<T>* back, const Complex<T>* fields,
                        const TermGradients<T>& terms, Workspace& work, size_t threads,
                        Range channels) const {
  const size_t rows = transform_.rows();
  Spectrum<T>& spectrum = work.spectrum;
  Spectrum<T>* shared =
      shares_source_ && work.shared && terms.tilts == nullptr ? &*work.shared : nullptr;
  for (size_t c = channels.first; c < std::min(channels.end(), paths_.size()); ++c) {
    check_interrupt();
    const Path& path = paths_[c];
    const Complex<T>* mask = masks_[path.mask].data();
    const bool leaves = shared == nullptr || c + 1 == paths_.size();
    if (terms.masks != nullptr && (!shares_source_ || c == 0)) {
      illuminate(path, fields, work, threads);
    }
    Spectrum<T>* incident = terms.masks != nullptr && work.incident ? &*work.incident : nullptr;
    transform_.rows_forward(spectrum, view_.rows, threads, [&](size_t row, Complex<T>* line) {
      clear_outside(line, view_.columns);
      load(c, row, line + view_.columns.first);
    });
    transform_.for_columns(threads, [&](size_t k, Complex<T>* line) {
      transform_.column_forward(spectrum[k], view_.rows, line);
      const auto add_product = [&](const Complex<T>* factor, Complex<T>* total) {
        multiply<Factor::conjugate, Write::add>(line, factor, total, rows);
      };
      if (incident != nullptr) {
        add_product((*incident)[k], terms.masks + path.mask * transform_.size() + k * rows);
      }
      if (shared != nullptr) {
        if (c == 0) std::fill_n((*shared)[k], rows, Complex<T>{});
        add_product(mask + k * rows, (*shared)[k]);
        line = (*shared)[k];
      } else {
        multiply<Factor::conjugate>(line, mask + k * rows, line, rows);
      }
      if (leaves) transform_.column_fft().backward(line, spectrum[k]);
    });
    if (terms.tilts != nullptr) {
      work.returned.assign(source_.size(), {});
      leave(path, spectrum, work.returned.data(), threads);
      add_tilt_gradient(fields + path.offset, work.returned.data(), terms.tilts + 2 * c);
      add_scaled(parts(back + path.offset), 1.0, parts(work.returned.data()), 2 * source_.size(),
                 threads);
    } else if (leaves) {
      leave(path, spectrum, back + path.offset, threads);
    }
  }
}

template <class T>
void Optics<T>::clear_outside(Complex<T>* line, Range kept) const {
  std::fill(line, line + kept.first, Complex<T>{});
  std::fill(line + kept.end(), line + transform_.columns(), Complex<T>{});
}

template <class T>
void Optics<T>::enter(const Path& path, const Complex<T>* fields, Spectrum<T>& spectrum,
                      size_t threads) const {
  const Range columns = source_.columns;
  transform_.rows_forward(spectrum, source_.rows, threads, [&](size_t row, Complex<T>* line) {
    clear_outside(line, columns);
    multiply(fields + path.offset + row * columns.count, path.column_ramp.data(),
             line + columns.first, columns.count, path.row_ramp[row]);
  });
}

template <class T>
void Optics<T>::leave(const Path& path, Spectrum<T>& spectrum, Complex<T>* field,
                      size_t threads) const {
  const Range columns = source_.columns;
  transform_.rows_backward(spectrum, source_.rows, threads, [&](size_t row, Complex<T>* line) {
    multiply<Factor::conjugate, Write::add>(line + columns.first, path.column_ramp.data(),
                                            field + row * columns.count, columns.count,
                                            std::conj(path.row_ramp[row]));
  });
}

// Leaves the coefficients that meet the path's mask in work.incident.
template <class T>
void Optics<T>::illuminate(const Path& path, const Complex<T>* fields, Workspace& work,
                           size_t threads) const {
  Spectrum<T>& incident =
      work.incident ? *work.incident : work.incident.emplace(transform_.make_spectrum());
  enter(path, fields, work.spectrum, threads);
  transform_.for_columns(threads, [&](size_t k, Complex<T>* /*line*/) {
    transform_.column_forward(work.spectrum[k], source_.rows, incident[k]);
  });
}

// A tilt is a phase that grows with the row or the column.
template <class T>
void Optics<T>::add_tilt_gradient(const Complex<T>* field, const Complex<T>* back, T* tilt) const {
  const size_t width = source_.columns.count;
  double down = 0;
  double across = 0;
  for (size_t row = 0; row < source_.rows.count; ++row) {
    const T* a = parts(field + row * width);
    const T* b = parts(back + row * width);
    T total = 0;
    T moment = 0;
#pragma omp simd reduction(+ : total, moment)
    for (size_t i = 0; i < width; ++i) {
      const T turn = a[2 * i] * b[2 * i + 1] - a[2 * i + 1] * b[2 * i];
      total += turn;
      moment += turn * static_cast<T>(static_cast<int>(i));
    }
    down += static_cast<double>(row) * total;
    across += moment;
  }
  tilt[0] += static_cast<T>(2 * std::numbers::pi * down);
  tilt[1] += static_cast<T>(2 * std::numbers::pi * across);
}

template class Optics<float>;
template class Optics<double>;

}  // namespace diffphase
