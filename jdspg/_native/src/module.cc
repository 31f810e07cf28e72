// The Python module. It uses only the stable interface, so one binary serves every Python.
#include <Python.h>

#include <chrono>
#include <deque>
#include <exception>
#include <string>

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

// Lets other Python threads run for as long as it lives.
struct Unlocked {
  PyThreadState* state = PyEval_SaveThread();
  std::chrono::steady_clock::time_point last_look = std::chrono::steady_clock::now();

  ~Unlocked() { PyEval_RestoreThread(state); }

  // Runs the signal handlers, and `watch(steps)` unless it is None. Taking the lock can mean a wait
  // of milliseconds, so signals alone are looked for only now and then.
  void check_in(PyObject* watch, int steps) {
    const auto now = std::chrono::steady_clock::now();
    if (watch == Py_None && now - last_look < std::chrono::milliseconds(50)) return;
    last_look = now;
    const Subnormals as_python_expects(false);
    PyEval_RestoreThread(state);
    PyObject* result = PyErr_CheckSignals() ? nullptr
                       : watch == Py_None   ? Py_NewRef(Py_None)
                                            : PyObject_CallFunction(watch, "i", steps);
    Py_XDECREF(result);
    state = PyEval_SaveThread();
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

PyObject* connect(PyObject*, PyObject* arguments) {
  return guarded([&] {
    PyObject* capsules;
    unsigned long long get, set;
    if (!PyArg_ParseTuple(arguments, "O!KK", &PyDict_Type, &capsules, &get, &set))
      throw PythonError();
    for (std::size_t k = 0; k < lapack::names.size(); ++k) {
      for (int wide : {0, 1}) {
        const std::string name = (wide ? "d" : "s") + std::string(lapack::names[k]);
        PyObject* capsule = PyDict_GetItemString(capsules, name.c_str());
        require(capsule, "SciPy lacks a LAPACK routine");
        lapack::addresses[k][wide] =
            checked(PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)));
      }
    }
    set_thread_controls(reinterpret_cast<int (*)()>(get), reinterpret_cast<void (*)(int)>(set));
    return true;
  });
}

PyObject* handler(PyObject*, PyObject*) { return PyCapsule_New(xla_handler(), nullptr, nullptr); }

PyMethodDef functions[] = {
    {"run", run_kernel, METH_VARARGS,
     "run(kernel, inputs, outputs, watch): on lists of arrays; False if an input needs copying."},
    {"connect", connect, METH_VARARGS,
     "connect(capsules, get_threads, set_threads): SciPy's routines, and two addresses or zeros."},
    {"handler", handler, METH_NOARGS, "The capsule to register with jax.ffi."},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_kernels", "CPU kernels.", -1, functions, {}, {}, {}, {}};

}  // namespace
}  // namespace jdspg

PyMODINIT_FUNC PyInit__kernels() { return PyModule_Create(&jdspg::definition); }
