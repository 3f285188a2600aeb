// All of kalbound's C++ interface. filter.hpp is the place to start reading.
#pragma once

#include "kalbound/detail/bank.hpp"
#include "kalbound/filter.hpp"
#include "kalbound/qp.hpp"
#include "kalbound/report.hpp"
#include "kalbound/varying_model.hpp"
