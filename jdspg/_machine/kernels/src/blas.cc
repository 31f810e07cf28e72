#include "blas.h"

#include <pthread.h>

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <mutex>
#include <stdexcept>
#include <thread>

namespace jdspg::blas {
namespace {

Controls controls;
std::atomic<int> visits = 0;
std::atomic<bool> exiting = false;

// For a shared control: how many hold it at one, and what it was before.
struct Loan {
  std::mutex mutex;
  int borrowers = 0, before = 1;
};
Loan* loan = new Loan;

int exchange(int setting) {
  if (controls.swap) return controls.swap(setting);
  const int old = controls.get();
  if (old != setting) controls.set(setting);
  return old;
}

// Setting it starts OpenBLAS's threads in a forked process.
int exchange_shared(int setting) {
  const Subnormals usual(false);
  return exchange(setting);
}

void await_visits() {
  exiting = true;
  while (visits) std::this_thread::sleep_for(std::chrono::milliseconds(1));
}

void forget_other_threads() {
  visits = 0;
  if (loan->borrowers) exchange_shared(loan->before);
  loan = new Loan;
}

}  // namespace

void connect(Controls found) {
  controls = found;
  [[maybe_unused]] static const bool registered =
      !std::atexit(await_visits) && !pthread_atfork(nullptr, nullptr, forget_other_threads);
}

std::optional<int> limit() {
  if (!controls.limit) return std::nullopt;
  if (controls.kind != Control::shared) return controls.limit();
  const std::lock_guard lock(loan->mutex);
  return loan->borrowers ? loan->before : controls.limit();
}

Serial::Serial(bool helper)
    : kind_(helper && controls.kind == Control::shared ? Control::needless : controls.kind) {
  if (kind_ == Control::per_thread) saved_ = exchange(1);
  if (kind_ != Control::shared) return;
  const std::lock_guard lock(loan->mutex);
  if (!loan->borrowers++) loan->before = exchange_shared(1);
}

Serial::~Serial() {
  if (kind_ == Control::per_thread) exchange(saved_);
  if (kind_ != Control::shared) return;
  const std::lock_guard lock(loan->mutex);
  // If it is no longer one, the user has set it since.
  if (loan->borrowers && !--loan->borrowers && !exiting && controls.get() == 1)
    exchange_shared(loan->before);
}

Visit::Visit() {
  ++visits;
  if (exiting) {
    --visits;
    throw std::runtime_error("the process is exiting");
  }
  if (controls.kind == Control::none) usual_.emplace(false);
}

Visit::~Visit() { --visits; }

}  // namespace jdspg::blas
