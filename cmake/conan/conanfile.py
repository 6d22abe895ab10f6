"""Packages the checkout that this file lies in: conan create cmake/conan -s compiler.cppstd=20"""

import os
import re

from conan import ConanFile
from conan.tools.build import check_min_cppstd
from conan.tools.cmake import CMake, CMakeDeps, CMakeToolchain, cmake_layout
from conan.tools.files import copy, load, rmdir

# Each library beside the core, with the package that it needs.
NEEDS = {
    "sqlite": "sqlitecpp/[>=3.2 <4]",
    "files": "nlohmann_json/[>=3.9 <4]",
    "redis": "hiredis/[>=1.2 <2]",
    "postgres": "libpq/[>=13]",
    "config": "nlohmann_json/[>=3.9 <4]",
}


class Jtx(ConanFile):
    name = "jtx"
    description = "One transaction over SQLite, PostgreSQL, Redis and files"
    package_type = "library"
    settings = "os", "arch", "compiler", "build_type"
    options = {"shared": [True, False], **{f"with_{name}": [True, False] for name in NEEDS}}
    default_options = {
        "shared": False,
        **{f"with_{name}": name in ("sqlite", "files") for name in NEEDS},
    }

    @property
    def _checkout(self):
        return os.path.join(self.recipe_folder, "..", "..")

    @property
    def _resources(self):
        return [name for name in NEEDS if self.options.get_safe(f"with_{name}")]

    def set_version(self):
        project = load(self, os.path.join(self._checkout, "CMakeLists.txt"))
        self.version = re.search(r"project\(jtx VERSION (\S+)", project).group(1)

    def export_sources(self):
        copy(self, "CMakeLists.txt", self._checkout, self.export_sources_folder, excludes="*/*")
        for folder in ("cmake", "jtx", "resources"):
            copy(self, f"{folder}/*", self._checkout, self.export_sources_folder)

    def layout(self):
        cmake_layout(self)

    def requirements(self):
        for package in sorted({NEEDS[name] for name in self._resources}):
            is_in_headers = package.startswith(("sqlitecpp", "nlohmann_json"))
            self.requires(package, transitive_headers=is_in_headers,
                          transitive_libs=is_in_headers or None)

    def validate(self):
        check_min_cppstd(self, 20)

    def generate(self):
        toolchain = CMakeToolchain(self)
        for option in ("BUILD_TESTS", "BUILD_EXAMPLES", "WITH_TLS"):
            toolchain.cache_variables[f"JTX_{option}"] = False
        for name in NEEDS:
            toolchain.cache_variables[f"JTX_WITH_{name.upper()}"] = name in self._resources
        toolchain.generate()
        CMakeDeps(self).generate()

    def build(self):
        cmake = CMake(self)
        cmake.configure()
        cmake.build()

    def package(self):
        CMake(self).install()
        for folder in ("cmake", "pkgconfig"):
            rmdir(self, os.path.join(self.package_folder, "lib", folder))

    def package_info(self):
        for name in ["core", *self._resources]:
            component = self.cpp_info.components[name]
            component.libs = [f"jtx_{name}"]
            component.set_property("cmake_target_name", f"jtx::{name}")
            component.set_property("pkg_config_name", f"jtx-{name}")
            if name != "core":
                package = NEEDS[name].split("/")[0]
                component.requires = ["core", f"{package}::{package}"]
            if name == "config":
                component.requires += [other for other in self._resources if other != name]
        system_libs = {"Linux": ["pthread"], "FreeBSD": ["pthread"], "Windows": ["ws2_32"]}
        self.cpp_info.components["core"].system_libs = system_libs.get(str(self.settings.os), [])
