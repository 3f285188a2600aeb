// All of kalbound's C++ core. filter.hpp is the place to start reading.
#pragma once

#include "kalbound/detail/bank.hpp"
#include "kalbound/filter.hpp"
#include "kalbound/qp.hpp"
#include "kalbound/report.hpp"
