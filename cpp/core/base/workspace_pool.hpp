// Reusable work space for objects that several threads call at once.
#pragma once

#include <array>
#include <atomic>
#include <functional>
#include <memory>
#include <utility>

namespace diffphase {

// Lock-free, so that a fork in the middle of another thread's call cannot leave it locked.
// It allocates only when more threads than ever before need a work space at the same time.
template <class Workspace>
class WorkspacePool {
  struct GiveBack {
    const WorkspacePool* pool;
    void operator()(Workspace* workspace) const { pool->store(workspace); }
  };

 public:
  using Lease = std::unique_ptr<Workspace, GiveBack>;

  template <class Make>
  explicit WorkspacePool(Make make) : make_([make] { return new Workspace(make()); }) {}
  WorkspacePool(const WorkspacePool&) = delete;
  WorkspacePool& operator=(const WorkspacePool&) = delete;
  ~WorkspacePool() {
    for (auto& slot : idle_) delete slot.load();
  }

  [[nodiscard]] Lease lease() const {
    for (auto& slot : idle_) {
      if (slot.load(std::memory_order_relaxed) == nullptr) continue;
      if (Workspace* workspace = slot.exchange(nullptr)) return Lease(workspace, GiveBack{this});
    }
    return Lease(make_(), GiveBack{this});
  }

  // Allocates now, so that the first call does not.
  void reserve() const { lease().reset(); }

 private:
  void store(Workspace* workspace) const {
    for (auto& slot : idle_) {
      Workspace* empty = nullptr;
      if (slot.compare_exchange_strong(empty, workspace)) return;
    }
    delete workspace;
  }

  std::function<Workspace*()> make_;
  mutable std::array<std::atomic<Workspace*>, 64> idle_{};
};

}  // namespace diffphase
