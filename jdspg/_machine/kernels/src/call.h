// One call of a kernel: its buffers, whether they come from XLA or straight from Python.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>
#include <stdexcept>
#include <string_view>
#include <type_traits>
#include <vector>

namespace jdspg {

using Index = std::ptrdiff_t;

enum class Type { boolean, int32, float32, float64, other };

// NumPy's and XLA's booleans are bytes, which need not hold only 0 and 1.
using Flag = std::uint8_t;

template <class T>
constexpr Type type_of = std::is_same_v<T, double>         ? Type::float64
                         : std::is_same_v<T, float>        ? Type::float32
                         : std::is_same_v<T, std::int32_t> ? Type::int32
                         : std::is_same_v<T, Flag>         ? Type::boolean
                                                           : Type::other;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// A contiguous array in row-major order. Its values are reached only through checked views.
struct Buffer {
  void* data;
  Type type;
  std::span<const std::int64_t> shape;

  Index size() const {
    Index product = 1;
    for (Index length : shape) product *= length;
    return product;
  }

  // The length of an axis, counted from the last.
  Index axis(Index from_last) const {
    require(from_last < std::ssize(shape), "a buffer has too few axes");
    return shape[shape.size() - 1 - from_last];
  }

  Index bytes() const {
    require(type != Type::other, "a buffer has the wrong type");
    return size() * (type == Type::float64 ? 8 : type == Type::boolean ? 1 : 4);
  }

  // One item of a batch of this shape. Along a leading axis of length one, all items share it.
  Buffer item(Index index, std::span<const std::int64_t> batch) const {
    require(batch.size() <= shape.size(), "a buffer has too few axes");
    Buffer part{data, type, shape.subspan(batch.size())};
    Index offset = 0, stride = part.bytes();
    for (Index k = std::ssize(batch) - 1; k >= 0; index /= batch[k], stride *= shape[k--]) {
      require(shape[k] == 1 || shape[k] == batch[k], "a buffer does not fit the batch");
      offset += index % shape[k] * stride;
    }
    part.data = static_cast<std::byte*>(data) + offset;
    return part;
  }

  template <class T>
  std::span<T> values(Index expected) const {
    require(type == type_of<std::remove_const_t<T>>, "a buffer has the wrong type");
    require(size() == expected, "a buffer has the wrong size");
    return {static_cast<T*>(data), static_cast<std::size_t>(expected)};
  }
};

struct Call {
  std::vector<Buffer> inputs, outputs;
  // In a call from Python, a long kernel calls this after each step. It throws to interrupt.
  std::function<void(int steps)> check_in = nullptr;

  Call item(Index index, std::span<const std::int64_t> batch) const {
    Call part{inputs, outputs};
    for (Buffer& buffer : part.inputs) buffer = buffer.item(index, batch);
    for (Buffer& buffer : part.outputs) buffer = buffer.item(index, batch);
    return part;
  }

  template <class T>
  std::span<const T> input(Index k, Index size) const {
    return inputs.at(k).values<const T>(size);
  }

  template <class T>
  std::span<T> output(Index k, Index size) const {
    return outputs.at(k).values<T>(size);
  }

  template <class T>
  T scalar(Index k) const {
    return input<T>(k, 1)[0];
  }
};

// Calls `function` with a zero of the buffer's floating-point type.
template <class Function>
void with_real_type(const Buffer& buffer, Function function) {
  buffer.type == Type::float32 ? function(0.0f) : function(0.0);
}

// Calls `function` with zeros of the buffer's type and of the type to work in: float if `coarse`.
template <class Function>
void with_working_type(const Buffer& buffer, bool coarse, Function function) {
  with_real_type(buffer, [&](auto zero) { coarse ? function(zero, 0.0f) : function(zero, zero); });
}

// Runs the kernel of this name. Throws if there is none, or if the buffers do not suit it.
void run(std::string_view kernel, const Call& call);

}  // namespace jdspg
