// A filter's report. kalbound.Report holds a Record, and makes its other fields when they are read.
#include <functional>

#include "filter_core.hpp"
#include "kalbound/report.hpp"

namespace kalbound::python {
namespace {

// What is quicker than looking these up in each call.
struct ReportType {
  PyTypeObject* type = reinterpret_cast<PyTypeObject*>(hook("Report").release().ptr());
  PyObject* record = slot("_record");
  PyObject* nis = slot("nis");
  PyObject* log_likelihood = slot("log_likelihood");

  PyObject* slot(const char* name) const {
    return py::getattr(reinterpret_cast<PyObject*>(type), name).release().ptr();
  }
};

// One that no report holds any longer. Two, as for ArrayRecycler.
py::object spare_record(SpareRecords& spares) {
  std::swap(spares[0], spares[1]);
  if (!spares[0] || Py_REFCNT(spares[0].ptr()) > 1) spares[0] = py::cast(Record());
  return spares[0];
}

}  // namespace

py::object make_report(SpareRecords& spares, const std::function<void(Record&)>& take) {
  static const ReportType* known = nullptr;  // not a guarded static: the import may release the GIL
  if (known == nullptr) known = new ReportType();
  py::object report = owned_or_throw(known->type->tp_alloc(known->type, 0));
  const py::object holder = spare_record(spares);
  Record& record = *value_of<Record>(holder.ptr());
  take(record);
  const auto fill = [&](PyObject* slot, const py::object& value) {
    if (Py_TYPE(slot)->tp_descr_set(slot, report.ptr(), value.ptr()) < 0)
      throw py::error_already_set();
  };
  fill(known->record, holder);
  fill(known->nis, py::float_(record.nis));
  fill(known->log_likelihood, py::float_(record.log_likelihood));
  return report;
}

void bind_record(py::module_& module) {
  const auto if_updated = [](auto get) {
    return [get](const Record& record) {
      return record.innovation.size() > 0 ? to_array(get(record)) : py::none();
    };
  };
  py::class_<Record>(module, "Record", py::module_local())
      .def("innovation", if_updated([](const Record& record) { return record.innovation; }))
      .def("innovation_covariance", if_updated(std::mem_fn(&Record::innovation_covariance)))
      .def("gain", if_updated(std::mem_fn(&Record::gain)))
      .def("correction", [](const Record& record) { return to_array(record.correction); })
      .def("status", [](const Record& record) { return record.status; })
      .def("solution", [](const Record& record) {
        return describe({record.active, record.iterations, record.status});
      });
}

}  // namespace kalbound::python
