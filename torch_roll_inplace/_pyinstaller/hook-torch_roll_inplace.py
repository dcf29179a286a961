"""The native libraries are loaded by path, so PyInstaller does not see them."""

from PyInstaller.utils.hooks import collect_data_files, collect_dynamic_libs

binaries = collect_dynamic_libs("torch_roll_inplace", search_patterns=["_C*.so", "_C*.pyd"])
datas = collect_data_files("torch_roll_inplace", includes=["why_no_cuda.txt"])
# TorchScript and the keys of compile caches read the source.
module_collection_mode = "pyz+py"
