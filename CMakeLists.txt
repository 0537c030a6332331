cmake_minimum_required(VERSION 3.19)
project(gr-gpsbl LANGUAGES NONE)

option(ENABLE_FETCH_DEPENDENCIES "Fetch missing Python packages with pip, for gpsbl's own use" ON)

# GNU Radio is built for one interpreter, which need not be the python3 on PATH.
if(PYTHON_EXECUTABLE)
    set(candidates "${PYTHON_EXECUTABLE}")
else()
    set(candidates "$ENV{CONDA_PREFIX}/bin/python" /usr/bin/python3 python3)
endif()
foreach(candidate IN LISTS candidates)
    execute_process(
        COMMAND "${candidate}" -c "import sys, gnuradio.gr; print(sys.executable, end='')"
        OUTPUT_VARIABLE python
        ERROR_QUIET)
    if(python)
        break()
    endif()
endforeach()
if(NOT python)
    message(FATAL_ERROR "None of these imports GNU Radio: ${candidates}. Install it "
        "(apt-get install gnuradio python3-venv), or pass -DPYTHON_EXECUTABLE=...")
endif()
set(PYTHON_EXECUTABLE "${python}" CACHE FILEPATH "The Python that imports GNU Radio")

execute_process(
    COMMAND "${PYTHON_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/cmake/python_dir.py" "${CMAKE_INSTALL_PREFIX}"
    OUTPUT_VARIABLE python_dir
    OUTPUT_STRIP_TRAILING_WHITESPACE
    COMMAND_ERROR_IS_FATAL ANY)
if(NOT GR_PYTHON_DIR)
    set(GR_PYTHON_DIR "${python_dir}")
endif()
get_filename_component(full_python_dir "${GR_PYTHON_DIR}" ABSOLUTE BASE_DIR "${CMAKE_INSTALL_PREFIX}")
message(STATUS "Python: ${PYTHON_EXECUTABLE}, installing into ${full_python_dir}")

set(fetched "${PROJECT_BINARY_DIR}/packages")
if(ENABLE_FETCH_DEPENDENCIES)
    add_custom_command(
        OUTPUT "${fetched}/done"
        COMMAND "${PYTHON_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/cmake/fetch_packages.py" "${fetched}"
        DEPENDS pyproject.toml cmake/fetch_packages.py
        COMMENT "Fetching the Python packages that ${PYTHON_EXECUTABLE} lacks"
        VERBATIM)
    add_custom_target(packages ALL DEPENDS "${fetched}/done")
    install(DIRECTORY "${fetched}/run/" DESTINATION "${GR_PYTHON_DIR}/gpsbl/_dependencies"
        MESSAGE_NEVER)
endif()

configure_file(cmake/gpsbl.in gpsbl @ONLY)
configure_file(cmake/env.sh.in env.sh @ONLY)
install(PROGRAMS "${PROJECT_BINARY_DIR}/gpsbl" DESTINATION bin)
install(FILES "${PROJECT_BINARY_DIR}/env.sh" DESTINATION share/gr-gpsbl)
install(DIRECTORY python/ DESTINATION "${GR_PYTHON_DIR}" PATTERN __pycache__ EXCLUDE)
install(DIRECTORY grc/ DESTINATION share/gnuradio/grc/blocks FILES_MATCHING PATTERN "*.yml")
install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/gpsbl PATTERN __pycache__ EXCLUDE)
install(FILES MANIFEST.yml DESTINATION share/gnuradio/manifests/gpsbl)
install(CODE "message(STATUS \"Check the install with: ${CMAKE_INSTALL_PREFIX}/bin/gpsbl doctor\")")

configure_file(cmake/uninstall.cmake.in uninstall.cmake @ONLY)
add_custom_target(uninstall COMMAND "${CMAKE_COMMAND}" -P uninstall.cmake)

# One test per file, named by its path: `ctest -R model` runs those in tests/model.
enable_testing()
file(GLOB_RECURSE test_files CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}/tests" tests/test_*.py)
set(test_path "${PROJECT_SOURCE_DIR}/python:${fetched}/run:${fetched}/test:$ENV{PYTHONPATH}")
string(REGEX REPLACE ":$" "" test_path "${test_path}")
foreach(file IN LISTS test_files)
    string(REGEX REPLACE "\\.py$" "" name "${file}")
    add_test(NAME "${name}"
        COMMAND "${PYTHON_EXECUTABLE}" -m pytest -q -p no:cacheprovider "tests/${file}"
        WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
    set_tests_properties("${name}" PROPERTIES ENVIRONMENT "PYTHONPATH=${test_path}")
endforeach()
