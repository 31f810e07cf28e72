// The Python module. It keeps to the stable interface, so one binary serves every Python with a
// GIL.
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <pthread.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <deque>
#include <exception>
#include <string>

#include "blas.h"
#include "call.h"
#include "lapack.h"
#include "processor.h"
#include "threads.h"
#include "xla.h"

namespace jdspg {
namespace {

// Thrown where Python's error indicator is already set.
struct PythonError {};

template <class T>
T* checked(T* result) {
  if (!result) throw PythonError();
  return result;
}

template <class Body>
PyObject* guarded(Body body) {
  try {
    return PyBool_FromLong(body());
  } catch (const PythonError&) {
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  }
  return nullptr;
}

// An array's memory, held for as long as this lives.
class Borrowed {
 public:
  Borrowed(PyObject* array, int flags) {
    if (PyObject_GetBuffer(array, &view_, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) {
      PyErr_Clear();
      return;
    }
    shape_.assign(view_.shape, view_.shape + view_.ndim);
  }
  ~Borrowed() { PyBuffer_Release(&view_); }
  Borrowed(const Borrowed&) = delete;

  // Whether it is an array, contiguous and aligned.
  bool is_usable() const {
    return view_.obj && reinterpret_cast<std::uintptr_t>(view_.buf) % view_.itemsize == 0;
  }

  Buffer buffer() const {
    const std::string_view format = view_.format;
    const Type type = format == "d"   ? Type::float64
                      : format == "f" ? Type::float32
                      : format == "i" ? Type::int32
                      : format == "?" ? Type::boolean
                                      : Type::other;
    return {view_.buf, type, shape_};
  }

 private:
  Py_buffer view_{};
  std::vector<std::int64_t> shape_;
};

// Once the interpreter is shutting down, older Pythons end a daemon thread that asks for
// the GIL by unwinding its stack, which aborts in a destructor. Wait for the exit instead.
template <class Body>
[[gnu::noinline]] void or_wait_for_exit(Body body) {
  struct Guard {
    bool returned = false;
    ~Guard() {
      while (!returned) pause();
    }
  } guard;
  body();
  guard.returned = true;
}

// Lets other Python threads run for as long as it lives.
struct Unlocked {
  PyThreadState* state = PyEval_SaveThread();
  std::chrono::steady_clock::time_point last_look = std::chrono::steady_clock::now();

  ~Unlocked() {
    or_wait_for_exit([this] { PyEval_RestoreThread(state); });
  }

  // Runs the signal handlers, and `watch(steps)` unless it is None. Taking the lock can mean a wait
  // of milliseconds, so signals alone are looked for only now and then.
  void check_in(PyObject* watch, int steps) {
    const auto now = std::chrono::steady_clock::now();
    if (watch == Py_None && now - last_look < std::chrono::milliseconds(50)) return;
    last_look = now;
    const Subnormals as_python_expects(false);
    PyObject* result = nullptr;
    or_wait_for_exit([&] {
      PyEval_RestoreThread(state);
      result = PyErr_CheckSignals() ? nullptr
               : watch == Py_None   ? Py_NewRef(Py_None)
                                    : PyObject_CallFunction(watch, "i", steps);
      Py_XDECREF(result);
      state = PyEval_SaveThread();
    });
    checked(result);
  }
};

PyObject* run_kernel(PyObject*, PyObject* arguments) {
  return guarded([&] {
    const char* kernel;
    PyObject *inputs, *outputs, *watch;
    if (!PyArg_ParseTuple(arguments, "sO!O!O", &kernel, &PyList_Type, &inputs, &PyList_Type,
                          &outputs, &watch))
      throw PythonError();
    std::deque<Borrowed> held;
    const auto borrow = [&](PyObject* arrays, int flags, std::vector<Buffer>& buffers) {
      for (Index k = 0; k < PyList_Size(arrays); ++k) {
        if (!held.emplace_back(PyList_GetItem(arrays, k), flags).is_usable()) return false;
        buffers.push_back(held.back().buffer());
      }
      return true;
    };
    Call call;
    if (!borrow(inputs, PyBUF_SIMPLE, call.inputs)) return false;
    require(borrow(outputs, PyBUF_WRITABLE, call.outputs), "an output is not a plain array");
    Unlocked unlocked;
    call.check_in = [&](int steps) { unlocked.check_in(watch, steps); };
    run(kernel, call);
    return true;
  });
}

std::string routine_name(std::size_t k, bool wide) {
  return (wide ? "d" : "s") + std::string(lapack::names[k]);
}

PyObject* routines(PyObject*, PyObject*) {
  std::string all;
  for (std::size_t k = 0; k < lapack::names.size(); ++k)
    for (bool wide : {false, true}) all += routine_name(k, wide) + " ";
  return PyUnicode_FromString(all.c_str());
}

PyObject* connect(PyObject*, PyObject* arguments) {
  return guarded([&] {
    PyObject* found;
    int most, kind;
    unsigned long long limit, get, set, swap;
    if (!PyArg_ParseTuple(arguments, "iO!iKKKK", &most, &PyDict_Type, &found, &kind, &limit, &get,
                          &set, &swap))
      throw PythonError();
    for (std::size_t k = 0; k < lapack::names.size(); ++k) {
      for (bool wide : {false, true}) {
        PyObject* routine = PyDict_GetItemString(found, routine_name(k, wide).c_str());
        require(routine, "SciPy lacks a LAPACK routine");
        lapack::addresses[k][wide] = checked(
            PyLong_Check(routine) ? PyLong_AsVoidPtr(routine)
                                  : PyCapsule_GetPointer(routine, PyCapsule_GetName(routine)));
      }
    }
    blas::connect({static_cast<blas::Control>(kind), reinterpret_cast<int (*)()>(limit),
                   reinterpret_cast<int (*)()>(get), reinterpret_cast<void (*)(int)>(set),
                   reinterpret_cast<int (*)(int)>(swap)});
    cap_threads(most);
    return true;
  });
}

PyObject* handler(PyObject*, PyObject*) { return PyCapsule_New(xla_handler(), nullptr, nullptr); }

// The calls that compiled code has made into Python, and that have not returned.
std::atomic<int> visits;
std::atomic<bool> closed;

// The text that `function(task, views)` returns.
std::string visit(PyObject* function, std::string_view task,
                  std::span<const std::span<char>> memory) {
  static char nothing;
  std::string error = "a stage of the solver could not be called";
  const PyGILState_STATE lock = PyGILState_Ensure();
  PyObject* views = PyList_New(std::ssize(memory));
  for (Index k = 0; views && k < std::ssize(memory); ++k) {
    char* start = memory[k].empty() ? &nothing : memory[k].data();
    PyList_SetItem(views, k, PyMemoryView_FromMemory(start, std::ssize(memory[k]), PyBUF_WRITE));
  }
  PyObject* result = PyErr_Occurred() ? nullptr
                                      : PyObject_CallFunction(function, "y#O", task.data(),
                                                              std::ssize(task), views);
  if (const char* text = result ? PyUnicode_AsUTF8AndSize(result, nullptr) : nullptr) error = text;
  PyErr_Clear();
  Py_XDECREF(result);
  Py_XDECREF(views);
  PyGILState_Release(lock);
  return error;
}

PyObject* handler_for(PyObject*, PyObject* function) {
  Py_INCREF(function);
  pthread_atfork(nullptr, nullptr, [] { visits = 0; });
  const auto host = [function](std::string_view task, std::span<const std::span<char>> memory) {
    const Subnormals as_python_expects(false);
    ++visits;
    const std::string error = closed ? "Python is exiting" : visit(function, task, memory);
    --visits;
    return error;
  };
  return PyCapsule_New(xla_handler_for(host), nullptr, nullptr);
}

PyObject* turn_away(PyObject*, PyObject*) {
  closed = true;
  return PyLong_FromLong(visits);
}

PyObject* threads(PyObject*, PyObject*) { return PyLong_FromLong(thread_count()); }

PyObject* build(PyObject*, PyObject*) {
#ifdef __clang__
  const char* const compiler = "Clang " __clang_version__;
#else
  const char* const compiler = "GCC " __VERSION__;
#endif
  return Py_BuildValue("ss", compiler, instructions_name());
}

PyMethodDef functions[] = {
    {"run", run_kernel, METH_VARARGS,
     "run(kernel, inputs, outputs, watch): on lists of arrays; False if an input needs copying."},
    {"routines", routines, METH_NOARGS, "The names of the routines that `connect` needs."},
    {"connect", connect, METH_VARARGS,
     "connect(most_threads, routines, control, limit, get, set, swap): see blas.py."},
    {"handler", handler, METH_NOARGS, "The capsule to register with jax.ffi."},
    {"handler_for", handler_for, METH_O, "Likewise, for compiled code to call this function."},
    {"turn_away", turn_away, METH_NOARGS, "Refuse such calls from now on; how many are under way."},
    {"threads", threads, METH_NOARGS, "How many threads a kernel would use now."},
    {"build", build, METH_NOARGS, "The compiler, and the vector instructions in use."},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_kernels", "CPU kernels.", -1, functions, {}, {}, {}, {}};

}  // namespace
}  // namespace jdspg

PyMODINIT_FUNC PyInit__kernels() {
  PyObject* module = PyModule_Create(&jdspg::definition);
#ifdef Py_GIL_DISABLED
  if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
  return module;
}
