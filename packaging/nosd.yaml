# The starter configuration. As it stands, nosd runs and touches no interface.
#
# To make a border router, remove the mark from each line below that starts
# with "#:", put in your own names and numbers, and then run
#
#     nosd check /etc/nosd/nosd.yaml && systemctl restart nosd
#
# nosd forwards on every interface that is listed here.

nosd:arbiter:
  config:
    hold-down: 1000 # milliseconds that traffic keeps away from what has recovered

#:openconfig-interfaces:interfaces:
#:  interface:
#:    - name: eth1
#:      config: {name: eth1, type: ethernetCsmacd, enabled: true}
#:      subinterfaces:
#:        subinterface:
#:          - index: 0
#:            config: {index: 0}
#:            ipv4:
#:              addresses:
#:                address:
#:                  - ip: 192.0.2.1
#:                    config: {ip: 192.0.2.1, prefix-length: 30}
#:
#:openconfig-network-instance:network-instances:
#:  network-instance:
#:    - name: DEFAULT
#:      config: {name: DEFAULT, type: DEFAULT_INSTANCE}
#:      protocols:
#:        protocol:
#:          - identifier: BGP
#:            name: BGP
#:            config: {identifier: BGP, name: BGP}
#:            bgp:
#:              global:
#:                config: {as: 64496, router-id: 192.0.2.1}
#:              neighbors:
#:                neighbor:
#:                  - neighbor-address: 192.0.2.2
#:                    config: {neighbor-address: 192.0.2.2, peer-as: 64497}
#:                    graceful-restart:
#:                      config: {enabled: true}
#:                    enable-bfd:
#:                      config:
#:                        enabled: true
#:                        desired-minimum-tx-interval: 50000 # microseconds
#:                        required-minimum-receive: 50000
#:                        detection-multiplier: 3
#:                    afi-safis:
#:                      afi-safi:
#:                        - afi-safi-name: IPV4_UNICAST
#:                          config: {afi-safi-name: IPV4_UNICAST, enabled: true}
#:                          apply-policy:
#:                            config:
#:                              default-import-policy: ACCEPT_ROUTE
#:                              default-export-policy: REJECT_ROUTE
