# The LuCI app for the OpenWrt SDK. It has the version of the checkout that it lies in.

include $(TOPDIR)/rules.mk

LUCI_TITLE:=LuCI support for amtd, the multicast proxy and AMT gateway
LUCI_DEPENDS:=+luci-base +amtd
LUCI_PKGARCH:=all

PKG_VERSION:=$(shell sed -n 's/^version = "\(.*\)"/\1/p' $(realpath $(CURDIR))/../Cargo.toml)
PKG_RELEASE:=1
PKG_LICENSE:=MIT OR Apache-2.0

# The style sheet is small, and newer than the CSS that csstidy knows.
LUCI_MINIFY_CSS:=0

include $(TOPDIR)/feeds/luci/luci.mk

# OpenWrt finds packages by this comment: call BuildPackage - OpenWrt buildroot signature
