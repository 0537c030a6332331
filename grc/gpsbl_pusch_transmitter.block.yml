id: gpsbl_pusch_transmitter
label: PUSCH Transmitter
flags: [python]

parameters:
- id: uplink
  label: Uplink
  dtype: raw
  default: gpsbl.Uplink([gpsbl.Pusch(24, 14)])
  options:
  - gpsbl.Uplink([gpsbl.Pusch(24, 14)])
  - gpsbl.Uplink([gpsbl.Pusch(24, 14, dmrs_ports=[k], rnti=k + 1) for k in range(4)])
  - gpsbl.load_uplink("users.toml")
  option_labels: [One user, Four users, File users.toml]
- id: gap
  label: Gap
  dtype: int
  default: '0'
- id: amplitude
  label: Amplitude
  dtype: real
  default: '1.0'
- id: length_tag
  label: Length tag
  dtype: string
  default: ''
  hide: ${ 'none' if length_tag else 'part' }
- id: vector_output
  label: Output ports
  dtype: bool
  default: 'False'
  options: ['True', 'False']
  option_labels: [One vector, One per layer]
  hide: part
- id: start_time
  label: Start time (s)
  dtype: raw
  default: None
  hide: ${ 'part' if start_time is None else 'none' }

inputs:
- id: pdus
  domain: message

outputs:
- label: out
  dtype: complex
  vlen: ${ uplink.streams if vector_output else 1 }
  multiplicity: ${ 1 if vector_output else uplink.streams }

asserts:
- ${ uplink.streams >= 1 }
- ${ 0 <= gap <= 2**20 }
- ${ not (gap and uplink.slots) }
- ${ amplitude >= 0 }
- ${ length_tag not in ('rx_time', 'tx_time') }
- ${ start_time is None or min(start_time if isinstance(start_time, tuple) else [start_time]) >= 0 }

templates:
  imports: from gnuradio import gpsbl
  make: |-
    gpsbl.pusch_transmitter(
        uplink=${uplink},
        gap=${gap},
        amplitude=${amplitude},
        length_tag=${length_tag},
        vector_output=${vector_output},
        start_time=${start_time})
  callbacks:
  - set_amplitude(${amplitude})

documentation: |-
  Sends PDUs as slots of 5G NR's shared uplink channel (PUSCH), on one stream for each layer of each user. The stream pauses while there are no PDUs, and ends when their sender has.

  Input:
      pdus: bytes. A PDU whose metadata has a user is cut into that user's transport blocks. One without is dealt to all users in their order, slot after slot. Zeros fill the last block, and those of users who have nothing to send.

  Output:
      out: each layer's samples.

  Parameters:
      Uplink: choose one, or type gpsbl.Uplink(users, resource_blocks=, spacing=, fft_size=, frequency=, slots=) with a gpsbl.Pusch(resource_blocks, mcs, ...) for each user, or gpsbl.load_uplink("file") for the users file of gpsbl decode. Put it in a Variable to give both ends the same. Its sample_rate is the one that the radio needs.
      Gap: samples of silence with each slot, half before it and half after. An uplink that names its slots takes none: they keep their times in the radio frame.
      Amplitude: at 1 all layers' data have a mean power of 1 together. A radio sink clips beyond 1, so give it 0.25 or less.
      Length tag: the key of a tag that holds the length of each slot with its silence, for a sink that sends bursts. Empty adds none.
      Output ports: one per layer, or one vector.
      Start time (s): when the stream begins on the sink's clock, in seconds or as (whole seconds, fraction); if the uplink names its slots, that is a radio frame's start. It should be a second ahead when the flowgraph starts. Each burst then gets a tx_time tag; None adds none. With a Length tag too, the radio idles between the slots, and slots that adjoin make one burst. Slots whose time went by while there were no PDUs are passed over.

file_format: 1
