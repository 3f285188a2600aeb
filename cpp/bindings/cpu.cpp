// Tells whether the AVX2 build may be loaded. A module of its own, so that it runs anywhere.
#include <Python.h>

#if defined(_MSC_VER)
#include <immintrin.h>
#include <intrin.h>
#endif

namespace {

bool has_avx2_and_fma() {
#if defined(_MSC_VER)
  int basic[4];
  int extended[4];
  __cpuid(basic, 0);
  if (basic[0] < 7) return false;
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  const bool system_saves_registers = (basic[2] & (1 << 27)) != 0 && (_xgetbv(0) & 6) == 6;
  return system_saves_registers && (basic[2] & (1 << 12)) != 0 && (extended[1] & (1 << 5)) != 0;
#else
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#endif
}

PyModuleDef definition{
    PyModuleDef_HEAD_INIT, "_cpu", nullptr, -1, nullptr, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__cpu() {  // NOLINT(bugprone-reserved-identifier): CPython's naming rule
  PyObject* module = PyModule_Create(&definition);
  if (module != nullptr &&
      PyModule_AddIntConstant(module, "HAS_AVX2", has_avx2_and_fma() ? 1 : 0) < 0) {
    Py_CLEAR(module);
  }
  return module;
}
